"""An encoder that corrects its codes: z ← TopK(ReLU(z + (x − z U) Eᵀ + b)), each time with another E and b."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from asae.dictionaries.adam import Learned
from asae.dictionaries.coders import TopKCoder, keep_top
from asae.runtime.batch_codes import Codes, tabled_codes
from asae.runtime.kernels import SparseRows, linear

FULL_RATE_TOP_K = 32


class Stage(NamedTuple):
    """What one refinement read, and the codes that it made of them."""

    residual: Tensor
    codes: SparseRows


def refine(
    x: Tensor, codes: SparseRows, units: Tensor, refiners: Iterable[tuple[Tensor, Tensor]], top_k: int
) -> Iterator[Stage]:
    """`codes` has `top_k` entries in every row, and each refiner is a weight and a bias."""
    for weight, bias in refiners:
        residual = x - codes.times(units)
        scores = linear(residual, weight, bias)
        scores.scatter_add_(1, codes.as_table(codes.columns), codes.as_table(codes.values).to(scores.dtype))
        codes = tabled_codes(keep_top(scores, top_k), weight.dtype)
        yield Stage(residual, codes)


def refined_rate(top_k: int) -> float:
    """A share of the usual rates. Refinements amplify what a step does to the active atoms, so many would diverge."""
    return min(FULL_RATE_TOP_K / top_k, 1.0)


class RefiningCoder(TopKCoder):
    """The loss is that of the last codes, and its gradient passes back through every refinement."""

    def __init__(
        self, units: Tensor, l0: int, rate: float, dtype: torch.dtype, refinements: int, **shrinkage: float
    ) -> None:
        super().__init__(units, l0, rate, dtype, **shrinkage)
        self.refiner_weight = Learned(units.new_zeros(refinements, *units.shape), rate)
        self.refiner_bias = Learned(units.new_zeros(refinements, len(units)), rate)

    def start(self, sample: Tensor, units: Tensor) -> None:
        """The refiners are still zero, and so change nothing, while the first encoder finds its scale."""
        self.refiner_weight.value.copy_(units * self._fit_scale(sample, units))

    def encode(self, x: Tensor, units: Tensor) -> Codes:
        first = tabled_codes(keep_top(self.preactivations(x), self.l0), self.dtype)
        refiners = zip(self.refiner_weight.value.to(self.dtype), self.refiner_bias.value, strict=True)
        self._stages = [Stage(x, first), *refine(x, first, units, refiners, self.l0)]
        return self._stages[-1].codes

    def gradients(self, x: Tensor, codes: Codes, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        slopes = self._slopes(codes, error, units) * (codes.values > 0)
        weights, biases = (torch.empty_like(part.value) for part in (self.refiner_weight, self.refiner_bias))
        atoms = torch.zeros_like(units)
        for index in reversed(range(len(weights))):
            earlier, (residual, later) = self._stages[index].codes, self._stages[index + 1]
            weights[index], biases[index] = later.transposed_times(residual, slopes), later.column_sums(slopes)
            of_residual = later.with_values(slopes).times(self.refiner_weight.value[index])
            atoms -= earlier.transposed_times(of_residual, earlier.values)
            carried = later.dense(slopes).gather(1, earlier.as_table(earlier.columns)).view(-1)
            slopes = carried.sub_(earlier.sampled_product(of_residual, units))
            slopes *= earlier.values > 0
        own = {"refiner_weight": weights, "refiner_bias": biases, "atoms": atoms}
        return self._encoder_gradients(x, self._stages[0].codes, slopes) | own

    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None:
        self.refiner_weight.value *= 1 - self.decay * pace
        super().step(gradients, pace, batch_size)

    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        refiners = {"refiner_weight": self.refiner_weight.value, "refiner_bias": self.refiner_bias.value}
        return super().export(sample, units) | refiners
