"""Pair the atoms of two dictionaries, and the concepts of two models."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from asae.runtime.devices import require_memory
from asae.scores.arrays import cosine_blocks, matrix


class Matching(NamedTuple):
    first: NDArray[np.int64]
    second: NDArray[np.int64]
    cosines: NDArray[np.float64]  # absolute, unless the matching was signed


def match_atoms(D1: Any, D2: Any, *, signed: bool = False) -> Matching:
    """The one-to-one pairing with the largest total |cos|, or cos if `signed` (Hungarian matching)."""
    shape = matrix(D1, "D1").shape[0], matrix(D2, "D2").shape[0]
    require_memory(8 * shape[0] * shape[1], f"Matching {shape[0]:,} atoms with {shape[1]:,}")
    # Negated float64, which SciPy then uses without a copy.
    costs = np.empty(shape)
    for start, cosines in cosine_blocks(D1, D2, ("D1", "D2")):
        costs[start : start + len(cosines)] = -(cosines if signed else np.abs(cosines))
    first, second = linear_sum_assignment(costs)
    return Matching(first, second, -costs[first, second])
