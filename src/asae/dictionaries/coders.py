"""Coders turn a batch into sparse codes. This file has the contract, the linear encoder and TopK."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from asae.dictionaries.adam import Learned
from asae.runtime.kernels import SparseRows, linear, top_columns


class Coder(nn.Module, ABC):
    """Gradients are those of ½ |x − z U|² summed over the batch, where U holds the unit atoms."""

    @abstractmethod
    def start(self, sample: Tensor, units: Tensor) -> None:
        """Set the scale and sparsity from a sample, before the first step."""

    @abstractmethod
    def encode(self, x: Tensor, units: Tensor) -> SparseRows:
        """Codes during training."""

    @abstractmethod
    def gradients(self, x: Tensor, codes: SparseRows, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        """This rank's terms of whatever `step` needs. `error` is z U − x."""

    @abstractmethod
    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None: ...

    @abstractmethod
    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        """What encoding needs once training is over."""


class LinearCoder(Coder):
    """Pre-activations x Eᵀ + b. E begins as a multiple of the dictionary, so step 0 already reconstructs."""

    def __init__(self, units: Tensor, l0: int, rate: float, dtype: torch.dtype) -> None:
        super().__init__()
        self.weight = Learned(units)
        self.bias = Learned(units.new_zeros(len(units)))
        self.l0, self.rate, self.dtype = l0, rate, dtype

    def preactivations(self, x: Tensor) -> Tensor:
        return linear(x, self.weight.value.to(self.dtype), self.bias.value)

    def _fit_scale(self, sample: Tensor, units: Tensor) -> Tensor:
        """Multiply the encoder by the factor that reconstructs `sample` best, and return it."""
        estimate = self.encode(sample, units).times(units)
        factor = ((estimate * sample).sum() / estimate.square().sum()).nan_to_num(1.0).clamp(min=1e-3)
        self.weight.value *= factor
        self.bias.value *= factor
        return factor

    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None:
        self.weight.step(gradients["weight"], self.rate * pace)
        self.bias.step(gradients["bias"], self.rate * pace)

    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        return {"encoder_weight": self.weight.value, "encoder_bias": self.bias.value}


def encoder_gradients(x: Tensor, codes: SparseRows, slopes: Tensor) -> dict[str, Tensor]:
    """From the loss's slope at each active pre-activation."""
    return {"weight": codes.transposed_times(x, slopes), "bias": codes.column_sums(slopes)}


def keep_top(preactivations: Tensor, count: int) -> SparseRows:
    columns = top_columns(preactivations, count)
    values = preactivations.gather(1, columns).float().relu_()
    return SparseRows.from_table(columns, values, preactivations.shape[1])


class TopKCoder(LinearCoder):
    """Keep each token's `l0` largest pre-activations."""

    def start(self, sample: Tensor, units: Tensor) -> None:
        self._fit_scale(sample, units)

    def encode(self, x: Tensor, units: Tensor) -> SparseRows:
        return keep_top(self.preactivations(x), self.l0)

    def gradients(self, x: Tensor, codes: SparseRows, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        return encoder_gradients(x, codes, codes.sampled_product(error, units) * (codes.values > 0))
