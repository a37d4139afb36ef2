"""Which few of a picture's concepts say the most about it."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import grey_opening

# What is left of a concept's claim on a region that a chosen one fills, and on a token that stands alone.
_SHARED, _LONE = 0.1, 0.1
_TRUST = (0.5, 0.8), (0.02, 1.0)  # reproducibilities, and the weights that they give


def telling_concepts(
    maps: NDArray[np.floating], usual: NDArray[np.floating] | None, count: int, returns: ArrayLike | None = None
) -> list[int]:
    """Those that are stronger here than they usually are, and that lie in different regions. The best comes first.

    `maps` (k, rows, columns) holds the strengths in one picture, and `usual` (k,) their means over many. A concept
    weighs its strength times the logarithm of that ratio, or its strength alone without `usual`. Given each
    concept's reproducibility as `returns`, those that do not come back weigh less.
    """
    firing = np.flatnonzero(maps.any(axis=(1, 2)))
    heat = maps[firing].astype(np.float64)
    heat = (_LONE * heat + (1 - _LONE) * grey_opening(heat, size=(1, 2, 2))).reshape(len(firing), maps[0].size)
    if usual is not None:
        # A concept that the other pictures never held is rare, but not infinitely so.
        floor = max(0.05 * float(np.mean(usual)), 1e-12)
        heat *= np.log(maps[firing].mean(axis=(1, 2)) / (usual[firing] + floor)).clip(min=1e-3)[:, None]
    if returns is not None:
        heat *= np.interp(np.asarray(returns)[firing], *_TRUST)[:, None]
    shapes = heat / np.linalg.norm(heat, axis=1, keepdims=True)
    free, novelty, chosen = np.ones(heat.shape[1]), np.ones(len(heat)), list[int]()
    for _ in range(min(count, len(firing))):
        gains = novelty * (heat @ free)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        free *= _SHARED ** (2 * heat[best] / heat[best].max()).clip(max=1)
        novelty = np.minimum(novelty, 1 - (shapes @ shapes[best]) ** 2).clip(min=0)
    return firing[chosen].tolist()
