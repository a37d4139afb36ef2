"""Accept arrays, tensors and sparse matrices alike, and walk over them in blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from asae.errors import InputError
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.kernels import block_rows, linear


def matrix(values: Any, name: str) -> Any:
    """`values` as a non-empty 2-D NumPy array or CSR matrix. A memory map stays one."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    values = values.tocsr() if scipy.sparse.issparse(values) else np.asarray(values)
    if values.ndim != 2 or 0 in values.shape:
        raise InputError(f"{name} must be a non-empty 2-D array, not one of shape {values.shape}.")
    return values


def finite(values: Any, name: str) -> NDArray[np.float64]:
    dense = np.asarray(values.toarray() if scipy.sparse.issparse(values) else values, dtype=np.float64)
    if not np.isfinite(dense).all():
        raise InputError(f"{name} contains NaN or infinity.")
    return dense


def row_blocks(values: Any, name: str, size: int = 2048) -> Iterator[NDArray[np.float64]]:
    for start in range(0, values.shape[0], size):
        yield finite(values[start : start + size], name)


def sparse_codes(values: Any, name: str = "Z") -> scipy.sparse.csr_matrix:
    codes = matrix(values, name)
    if scipy.sparse.issparse(codes):
        finite(codes.data, name)
        return scipy.sparse.csr_matrix(codes, dtype=np.float64)
    return scipy.sparse.vstack([scipy.sparse.csr_matrix(block) for block in row_blocks(codes, name)], "csr")


def unit_rows(values: Any, name: str) -> NDArray[np.float64]:
    """Rows of length 1. A row of zeros stays zero, and so matches nothing."""
    rows = finite(matrix(values, name), name)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


@ordinary_arithmetic
def cosine_blocks(left: Any, right: Any, names: tuple[str, str]) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """(first row, cosines of a block of `left`'s rows with all of `right`'s)."""
    left, units = matrix(left, names[0]), torch.from_numpy(unit_rows(right, names[1])).float()
    if left.shape[1] != units.shape[1]:
        raise InputError(f"{names[0]} has {left.shape[1]} columns and {names[1]} has {units.shape[1]}.")
    size = block_rows(len(units))
    for start in range(0, left.shape[0], size):
        block = torch.from_numpy(unit_rows(left[start : start + size], names[0])).float()
        yield start, linear(block, units).clamp_(-1, 1).numpy()
