"""How well a model reconstructs some tokens, in one pass and constant memory."""

from collections.abc import Callable, Iterable

import numpy as np
from torch import Tensor

from asae.activations.moments import Moments
from asae.runtime.kernels import SparseRows

# The median is read from a histogram with these edges, to a tenth of a percent.
_EDGES = np.geomspace(1e-6, 1e3, 20_000)


def summarise(
    chunks: Iterable[tuple[Tensor, SparseRows]], atoms: Tensor, decode: Callable[[SparseRows], Tensor] | None = None
) -> dict[str, float]:
    moments, error = Moments.empty(atoms.shape[1]), 0.0
    firings, histogram = np.zeros(len(atoms)), np.zeros(len(_EDGES), dtype=np.int64)
    for x, codes in chunks:
        moments += Moments.of(x.cpu())
        errors = (decode(codes) if decode else codes.times(atoms)).sub_(x).square_().sum(dim=1)
        error += float(errors.sum())
        shares = (errors / x.square().sum(dim=1).clamp(min=1e-12)).cpu().numpy()
        histogram += np.bincount(np.searchsorted(_EDGES[:-1], shares), minlength=len(_EDGES))
        firings += codes.with_values(codes.values.abs()).firings().cpu().numpy()
    return {
        "r2": moments.explained(error),
        "error": error / (moments.count * atoms.shape[1]),
        "median_error": float(_EDGES[np.searchsorted(histogram.cumsum(), moments.count / 2)]),
        "l0": float(firings.sum() / moments.count),
        "dead_codes": float(np.mean(firings == 0)),
    }
