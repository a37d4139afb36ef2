"""The paper's metrics. Atoms are rows and are normalised here; large inputs are read in blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.special
import torch
from numpy.typing import NDArray

from asae.activations.moments import Moments
from asae.errors import InputError
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.kernels import block_rows
from asae.scores.arrays import cosine_blocks, finite, matrix, row_blocks, sparse_codes, unit_rows
from asae.scores.identifiability import best_detectors
from asae.scores.matching import match_atoms


@ordinary_arithmetic
def r2(A: Any, A_hat: Any) -> float:
    """1 − |A − Â|² / |A − Ā|², where Ā is each feature's mean."""
    A, A_hat = matrix(A, "A"), matrix(A_hat, "A_hat")
    if A.shape != A_hat.shape:
        raise InputError(f"A has shape {A.shape} and A_hat has shape {A_hat.shape}.")
    moments, error = Moments.empty(A.shape[1]), 0.0
    for true, estimate in zip(row_blocks(A, "A"), row_blocks(A_hat, "A_hat"), strict=True):
        moments += Moments.of(torch.tensor(true))
        error += float(np.square(true - estimate).sum())
    return moments.explained(error)


def dead_codes(Z: Any) -> float:
    """The fraction of atoms that no row of Z uses."""
    codes = sparse_codes(Z)
    return 1 - len(np.unique(codes.indices[codes.data != 0])) / codes.shape[1]


def stability(D1: Any, D2: Any) -> float:
    """Mean |cos| of atoms after Hungarian matching. Needs 8 k² bytes, and says so if they are lacking."""
    return float(match_atoms(D1, D2).cosines.mean())


def max_cosine(D1: Any, D2: Any) -> float:
    """The largest cosine between an atom of D1 and an atom of D2."""
    return max(float(block.max()) for _, block in cosine_blocks(D1, D2, ("D1", "D2")))


def nearest_cosines(D: Any, A: Any) -> NDArray[np.float32]:
    """Each atom's largest cosine with a row of A."""
    best = np.full(matrix(D, "D").shape[0], -1, dtype=np.float32)
    for _, block in cosine_blocks(A, D, ("A", "D")):
        np.maximum(best, block.max(axis=0), out=best)
    return best


def ood_score(D: Any, A: Any) -> float:
    """1 − the mean, over atoms, of the cosine with the nearest activation."""
    return 1 - float(nearest_cosines(D, A).mean(dtype=np.float64))


def _singular_values(D: Any) -> NDArray[np.float64]:
    values = torch.linalg.svdvals(torch.from_numpy(unit_rows(D, "D"))).numpy()
    if not values[0]:
        raise InputError("D is all zeros, so it has no rank to measure.")
    return values


def stable_rank(D: Any) -> float:
    """|D|²_F / |D|²_2."""
    values = _singular_values(D)
    return float(np.square(values / values[0]).sum())


def effective_rank(D: Any) -> float:
    """exp(entropy of the singular values, scaled to sum to 1)."""
    values = _singular_values(D)
    return float(np.exp(scipy.special.entr(values / values.sum()).sum()))


def coherence(D: Any) -> float:
    """The largest |cos| between two different atoms."""
    largest = 0.0
    for start, block in cosine_blocks(D, D, ("D", "D")):
        np.fill_diagonal(block[:, start:], 0)
        largest = max(largest, float(np.abs(block).max()))
    return largest


def _coactivation_blocks(codes: Any) -> Iterator[Any]:
    """Blocks of rows of ZᵀZ, sparse."""
    by_atom, size = codes.T.tocsr(), block_rows(codes.shape[1])
    for start in range(0, codes.shape[1], size):
        yield by_atom[start : start + size] @ codes


def connectivity(Z: Any) -> float:
    """1 − nnz(ZᵀZ) / k²: the fraction of pairs of atoms that never fire together."""
    codes = sparse_codes(Z)
    return float(1 - sum(block.count_nonzero() for block in _coactivation_blocks(codes)) / codes.shape[1] ** 2)


def negative_interference(Z: Any, D: Any) -> float:
    """|ReLU(−(ZᵀZ / n) ⊙ DDᵀ)|_F: how much atoms that fire together cancel. Atom lengths move into Z."""
    codes, lengths = sparse_codes(Z), np.linalg.norm(finite(matrix(D, "D"), "D"), axis=1)
    if codes.shape[1] != len(lengths):
        raise InputError(f"Z has {codes.shape[1]} columns and D has {len(lengths)} atoms.")
    blocks = zip(_coactivation_blocks(codes.multiply(lengths).tocsr()), cosine_blocks(D, D, ("D", "D")), strict=True)
    total = sum(np.square(together.multiply(cosines).data.clip(max=0)).sum() for together, (_, cosines) in blocks)
    return float(np.sqrt(total) / codes.shape[0])


def plausibility(D: Any, V: Any) -> float:
    """The mean, over class directions V, of the cosine with the nearest atom. Both must be in one space."""
    best = [block.max(axis=1) for _, block in cosine_blocks(V, D, ("V", "D"))]
    return float(np.concatenate(best).mean(dtype=np.float64))


def identifiability(Z: Any, Y: Any) -> float:
    """The mean, over the binary columns of Y, of the best accuracy of any rule `Z[:, i] > threshold`."""
    return float(best_detectors(Z, Y).accuracies(Z, Y).mean())
