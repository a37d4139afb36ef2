"""A training batch's codes, in the form that its device multiplies fastest.

A CPU gains most by skipping the zeros. An accelerator's dense products are faster than its sparse ones, and finding
the non-zeros would make the host wait for their number.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

from asae.runtime.kernels import SparseRows, linear


class Codes(Protocol):
    """A pattern of entries in a (tokens, atoms) matrix. Every `values` here has one number an entry."""

    @property
    def values(self) -> Tensor: ...
    def with_values(self, values: Tensor) -> Self: ...
    def count(self) -> Tensor: ...
    def at_columns(self, per_column: Tensor) -> Tensor: ...
    def dense(self, values: Tensor) -> Tensor: ...
    def times(self, table: Tensor) -> Tensor: ...
    def transposed_times(self, table: Tensor, values: Tensor) -> Tensor: ...
    def column_sums(self, values: Tensor) -> Tensor: ...
    def firings(self) -> Tensor: ...
    def sampled_product(self, left: Tensor, right: Tensor) -> Tensor: ...


def masked_codes(scores: Tensor, mask: Tensor) -> Codes:
    return SparseRows.from_mask(scores, mask) if scores.is_cpu else MaskedRows(scores * mask, mask)


def tabled_codes(codes: SparseRows, dtype: torch.dtype) -> SparseRows:
    """Every row of `codes` has the same number of entries, in distinct columns."""
    return codes if codes.values.is_cpu else SpreadRows(codes.offsets, codes.columns, codes.values, codes.width, dtype)


def _product(left: Tensor, right: Tensor) -> Tensor:
    return (left @ right.to(left.dtype)).float()


@dataclass(frozen=True)
class SpreadRows(SparseRows):
    """The entries are kept as a table, and spread over a dense matrix only for a product."""

    dtype: torch.dtype

    @cached_property
    def _dense(self) -> Tensor:
        return self.dense(self.values.to(self.dtype))

    def times(self, table: Tensor) -> Tensor:
        return _product(self._dense, table)

    def transposed_times(self, table: Tensor, values: Tensor) -> Tensor:
        return _product((self._dense if values is self.values else self.dense(values.to(self.dtype))).T, table)

    def sampled_product(self, left: Tensor, right: Tensor) -> Tensor:
        return linear(left, right.to(self.dtype)).gather(1, self.as_table(self.columns)).float().view(-1)


@dataclass(frozen=True)
class MaskedRows:
    """`values` is the whole matrix, and zero outside the mask. Other values are ignored there."""

    values: Tensor
    mask: Tensor

    def dense(self, values: Tensor) -> Tensor:
        return values if values is self.values else values.to(self.values.dtype) * self.mask

    def with_values(self, values: Tensor) -> Self:
        return replace(self, values=self.dense(values))

    def count(self) -> Tensor:
        return self.mask.sum(dtype=torch.float32)

    def at_columns(self, per_column: Tensor) -> Tensor:
        return per_column

    def times(self, table: Tensor) -> Tensor:
        return _product(self.values, table)

    def transposed_times(self, table: Tensor, values: Tensor) -> Tensor:
        return _product(self.dense(values).T, table)

    def column_sums(self, values: Tensor) -> Tensor:
        return self.dense(values).sum(dim=0, dtype=torch.float32)

    def firings(self) -> Tensor:
        return self.values.sign().sum(dim=0, dtype=torch.float32)  # codes are never negative

    def sampled_product(self, left: Tensor, right: Tensor) -> Tensor:
        return linear(left, right.to(self.values.dtype)).mul_(self.mask)
