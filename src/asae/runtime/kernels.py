"""Dense and sparse products, and top-k selection. Every hot loop goes through these."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor

# Scores computed at once. Small enough to stay in a CPU's last cache until they are reduced.
_BLOCK_ELEMENTS = {"cpu": 1 << 22}
_ACCELERATOR_BLOCK_ELEMENTS = 1 << 27
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"


def block_rows(width: int, device: torch.device | str = "cpu") -> int:
    """How many rows of `width` scores to handle at once."""
    budget = _BLOCK_ELEMENTS.get(torch.device(device).type, _ACCELERATOR_BLOCK_ELEMENTS)
    return int(np.clip(budget // max(width, 1), 512, 16384))


def _suits_convolution(matrix: Tensor, n_outputs: int) -> bool:
    """A 1×1 convolution runs in oneDNN, which is twice as fast as MKL's product on AMD CPUs with AVX-512."""
    return _HAS_AVX512 and matrix.is_cpu and matrix.dtype == torch.float32 and matrix.numel() * n_outputs > 1 << 24


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None, *, scratch: Tensor | None = None) -> Tensor:
    """x @ weight.T + bias, in the type of `weight`. It may be written to `scratch`, which spares fresh pages."""
    x = x.to(weight.dtype)
    bias = None if bias is None else bias.to(weight.dtype)
    if _suits_convolution(x, len(weight)):
        pixels = x.contiguous()[None, :, None, :].permute(0, 3, 1, 2)
        return F.conv2d(pixels, weight[:, :, None, None], bias)[0, :, :, 0].T.contiguous()
    if scratch is not None and bias is None:
        return torch.mm(x, weight.T, out=scratch[: len(x)])
    return F.linear(x, weight, bias)


def transposed_product(left: Tensor, right: Tensor) -> Tensor:
    """left.T @ right"""
    if _suits_convolution(left, right.shape[1]):
        return F.conv2d(left[None, :, None, :], right.T.contiguous()[:, :, None, None])[0, :, 0].T.contiguous()
    return left.T @ right


def row_argmax(scores: Tensor) -> Tensor:
    if scores.is_cpu:
        return torch.from_numpy(scores.float().numpy().argmax(axis=1))
    return scores.argmax(dim=1)


def largest(values: Tensor, count: int) -> Tensor:
    """The `count` largest entries of a vector, in no order, as float32."""
    if count >= len(values):
        return values.float()
    if values.is_cpu:
        return torch.from_numpy(np.partition(values.float().numpy(), -count)[-count:])
    return values.topk(count, sorted=False).values.float()


def add_rows(table: Tensor, chosen: Tensor, rows: Tensor, factor: float) -> None:
    """table[chosen] += factor · rows[chosen], for a mask that an accelerator need not report to the host."""
    if table.is_cpu:
        indices = chosen.nonzero()[:, 0]
        table.index_add_(0, indices, rows[indices], alpha=factor)
    else:
        table.addcmul_(rows, chosen[:, None].float(), value=factor)


def _partition(scores: Tensor, count: int) -> Tensor:
    # NumPy's partition is vectorised; torch.topk on a CPU is not.
    return torch.from_numpy(np.argpartition(scores.float().numpy(), -count, axis=1)[:, -count:].copy())


def top_columns(scores: Tensor, count: int) -> Tensor:
    """The columns of each row's `count` largest scores, in no order. Exact."""
    if not scores.is_cpu:
        return scores.topk(count, dim=1, sorted=False).indices
    n_rows, width = scores.shape
    depth = max(size for size in range(1, 33) if width % size == 0 and (size == 1 or size**2 * count <= width))
    if depth == 1:
        return _partition(scores, count)
    # The winners all lie in the `count` groups with the largest maxima, so only those are searched.
    n_groups = width // depth
    grouped = scores.view(n_rows, depth, n_groups)
    groups = _partition(grouped.amax(dim=1), count)
    candidates = grouped.gather(2, groups[:, None, :].expand(-1, depth, -1))
    places = _partition(candidates.view(n_rows, -1), count)
    place = torch.arange(depth * count)
    return groups.gather(1, (place % count).take(places)) + (place // count * n_groups).take(places)


@dataclass(frozen=True)
class SparseRows:
    """A matrix in CSR layout: row i holds values[offsets[i]:offsets[i + 1]] at the same columns."""

    offsets: Tensor
    columns: Tensor
    values: Tensor
    width: int

    @classmethod
    def from_table(cls, columns: Tensor, values: Tensor, width: int) -> "SparseRows":
        """From two (rows, entries per row) tables."""
        offsets = torch.arange(len(columns) + 1, device=columns.device) * columns.shape[1]
        return cls(offsets, columns.reshape(-1), values.reshape(-1), width)

    @classmethod
    def from_mask(cls, dense: Tensor, mask: Tensor) -> "SparseRows":
        n_rows, width = mask.shape
        flat = torch.from_numpy(np.flatnonzero(mask.numpy())) if mask.is_cpu else mask.view(-1).nonzero()[:, 0]
        offsets = torch.searchsorted(flat, torch.arange(n_rows + 1, device=flat.device) * width)
        return cls(offsets, flat % width, dense.reshape(-1)[flat].float(), width)

    def as_table(self, entries: Tensor) -> Tensor:
        """A row of `entries` for each row. Every row must have the same number."""
        return entries.view(len(self.offsets) - 1, -1)

    def with_values(self, values: Tensor) -> Self:
        return replace(self, values=values)

    def count(self) -> Tensor:
        return self.values.new_full((), len(self.values))

    def at_columns(self, per_column: Tensor) -> Tensor:
        return per_column[self.columns]

    def dense(self, values: Tensor) -> Tensor:
        """The matrix that has this pattern and the given values. No entry may be there twice."""
        dense = values.new_zeros((len(self.offsets) - 1) * self.width)
        return dense.scatter_(0, self.rows * self.width + self.columns, values).view(-1, self.width)

    def to_scipy(self) -> scipy.sparse.csr_matrix:
        parts = tuple(part.cpu().numpy() for part in (self.values, self.columns, self.offsets))
        matrix = scipy.sparse.csr_matrix(parts, shape=(len(self.offsets) - 1, self.width), copy=True)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    @cached_property
    def rows(self) -> Tensor:
        return torch.repeat_interleave(self.offsets.diff(), output_size=len(self.columns))

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        # Short keys sort several times faster.
        keys = self.columns.to(torch.int16 if self.width < 1 << 15 else torch.int32)
        order = keys.argsort(stable=True)
        offsets = F.pad(torch.bincount(self.columns, minlength=self.width).cumsum(0), (1, 0))
        return offsets, self.rows.index_select(0, order), order

    def times(self, table: Tensor) -> Tensor:
        """self @ table"""
        return _weighted_sums(self.offsets, self.columns, self.values, table)

    def transposed_times(self, table: Tensor, values: Tensor) -> Tensor:
        """M.T @ table, where M has this pattern and the given values."""
        offsets, rows, order = self._by_column
        return _weighted_sums(offsets, rows, values.index_select(0, order), table)

    def column_sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.width).index_add_(0, self.columns, values)

    def firings(self) -> Tensor:
        """How many positive entries each column has."""
        return self.column_sums((self.values > 0).float())

    def sampled_product(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of left @ right.T at this pattern."""
        if not left.is_cpu:
            return self._gathered_product(left, right)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sparse (CSR|invariant)")
            pattern = torch.sparse_csr_tensor(
                self.offsets,
                self.columns,
                torch.zeros_like(self.values),
                (len(left), self.width),
                check_invariants=False,
            )
            return torch.sparse.sampled_addmm(pattern, left, right.T, beta=0).values()

    def _gathered_product(self, left: Tensor, right: Tensor) -> Tensor:
        pairs = zip(self.rows.split(1 << 16), self.columns.split(1 << 16), strict=True)
        return torch.cat([torch.linalg.vecdot(left[rows], right[columns]) for rows, columns in pairs])


def _weighted_sums(offsets: Tensor, indices: Tensor, weights: Tensor, table: Tensor) -> Tensor:
    return F.embedding_bag(indices, table, offsets, mode="sum", per_sample_weights=weights, include_last_offset=True)
