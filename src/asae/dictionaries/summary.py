"""How well a model reconstructs some tokens, in one pass and constant memory."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from asae.activations.moments import Moments
from asae.runtime.kernels import SparseRows

# The median is read from a histogram with these edges, to a tenth of a percent.
_EDGES = np.geomspace(1e-6, 1e3, 20_000)


def summarise(
    chunks: Iterable[tuple[Tensor, SparseRows]], decode: Callable[[SparseRows], Tensor], scale: NDArray[np.float32]
) -> dict[str, float]:
    moments, by_feature = Moments.empty(len(scale)), np.zeros(len(scale))
    firings, histogram = np.zeros(1), np.zeros(len(_EDGES), dtype=np.int64)
    for x, codes in chunks:
        moments += Moments.of(x.cpu())
        errors = decode(codes).sub_(x).square_()
        by_feature += errors.sum(dim=0).cpu().numpy()
        shares = (errors.sum(dim=1) / x.square().sum(dim=1).clamp(min=1e-12)).cpu().numpy()
        histogram += np.bincount(np.searchsorted(_EDGES[:-1], shares), minlength=len(_EDGES))
        firings = firings + codes.with_values(codes.values.abs()).firings().cpu().numpy()
    return {
        "r2": moments.explained(float(by_feature.sum())),
        "error": float(by_feature.mean() / moments.count),
        "raw_error": float((by_feature * scale * scale).mean() / moments.count),
        "median_error": float(_EDGES[np.searchsorted(histogram.cumsum(), moments.count / 2)]),
        "l0": float(firings.sum() / moments.count),
        "dead_codes": float(np.mean(firings == 0)),
    }
