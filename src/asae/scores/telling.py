"""Which few of a picture's concepts say the most about it."""

import numpy as np
from numpy.typing import NDArray

# What is left of a concept's claim on a region that a chosen one fills.
_SHARED = 0.1


def telling_concepts(maps: NDArray[np.floating], usual: NDArray[np.floating] | None, count: int) -> list[int]:
    """Those that are stronger here than they usually are, and that lie in different regions. The best comes first.

    `maps` (k, tokens) holds the strengths in one picture, and `usual` (k,) their means over many. A concept weighs its
    strength times the logarithm of that ratio, or its strength alone without `usual`.
    """
    firing = np.flatnonzero(maps.any(axis=1))
    heat = maps[firing].astype(np.float64)
    if usual is not None:
        # A concept that the other pictures never held is rare, but not infinitely so.
        floor = max(0.05 * float(np.mean(usual)), 1e-12)
        heat *= np.log(heat.mean(axis=1) / (usual[firing] + floor)).clip(min=1e-3)[:, None]
    free, chosen = np.ones(maps.shape[1]), list[int]()
    for _ in range(min(count, len(firing))):
        gains = heat @ free
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        free *= _SHARED ** (2 * heat[best] / heat[best].max()).clip(max=1)
    return firing[chosen].tolist()
