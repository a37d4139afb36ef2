"""Coders turn a batch into sparse codes. This file has the contract, the linear encoder, TopK and BatchTopK."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from asae.dictionaries.adam import Learned
from asae.dictionaries.norms import Norm
from asae.runtime import distributed
from asae.runtime.batch_codes import Codes, masked_codes, tabled_codes
from asae.runtime.kernels import SparseRows, add_rows, largest, linear, top_columns

STARVED_BELOW = 0.02  # of the mean firing rate
REVIVAL_RATE = 0.05
_USAGE_SMOOTHING = 0.1


class Coder(nn.Module, ABC):
    """Gradients are those of ½ |x − z U|² summed over the batch, where U holds the unit atoms."""

    @abstractmethod
    def start(self, sample: Tensor, units: Tensor) -> None:
        """Set the scale and sparsity from a sample, before the first step."""

    @abstractmethod
    def encode(self, x: Tensor, units: Tensor) -> Codes:
        """Codes during training."""

    @abstractmethod
    def gradients(self, x: Tensor, codes: Codes, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        """This rank's terms of whatever `step` needs, and as "atoms" any that reach U through the codes.

        `error` is z U − x.
        """

    @abstractmethod
    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None: ...

    def revive(self, firings: Tensor, units: Tensor, pace: float) -> None:
        """Given how often each atom fired on the batch, keep atoms from dying."""

    @abstractmethod
    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        """What encoding needs once training is over."""


class LinearCoder(Coder):
    """Pre-activations x Eᵀ + b. E begins as a multiple of the dictionary, so step 0 already reconstructs.

    E loses the share `decay` of itself a step, and `ridge` adds ridge · ½ |z|² to each token's loss.
    """

    usage: Tensor  # each atom's recent firing rate, over the mean one

    def __init__(
        self, units: Tensor, l0: int, rate: float, dtype: torch.dtype, *, decay: float = 0.0, ridge: float = 0.0
    ) -> None:
        super().__init__()
        self.weight = Learned(units, rate)
        self.bias = Learned(units.new_zeros(len(units)), rate)
        self.norm: Norm | None = None
        self.l0, self.dtype, self.decay, self.ridge = l0, dtype, decay, ridge
        self.register_buffer("usage", units.new_ones(len(units)))

    def preactivations(self, x: Tensor) -> Tensor:
        scores = linear(x, self.weight.value.to(self.dtype), self.bias.value)
        return self.norm(scores) if self.norm else scores

    def _offsets(self) -> Tensor:
        """What is added to the pre-activations last."""
        return (self.norm.shift if self.norm else self.bias).value

    def start(self, sample: Tensor, units: Tensor) -> None:
        self.set_sparsity(sample)
        self._fit_scale(sample, units)

    def set_sparsity(self, sample: Tensor) -> None:
        """For an activation that does not count its codes."""

    def _fit_scale(self, sample: Tensor, units: Tensor) -> Tensor:
        """Multiply the encoder by the factor that reconstructs `sample` best, and return it."""
        estimate = self.encode(sample, units).times(units)
        factor = ((estimate * sample).sum() / estimate.square().sum()).nan_to_num(1.0).clamp(min=1e-3)
        self.weight.value *= factor
        self.bias.value *= factor
        return factor

    def _slopes(self, codes: Codes, error: Tensor, units: Tensor) -> Tensor:
        """Of the error and the ridge, at each code."""
        return codes.sampled_product(error, units).add_(codes.values, alpha=self.ridge)

    def _encoder_gradients(self, x: Tensor, codes: Codes, slopes: Tensor) -> dict[str, Tensor]:
        """From the loss's slope at each active pre-activation."""
        if self.norm:
            return self.norm.gradients(x, codes, slopes)
        return {"weight": codes.transposed_times(x, slopes), "bias": codes.column_sums(slopes)}

    def revive(self, firings: Tensor, units: Tensor, pace: float) -> None:
        """An atom that stops firing gets no gradient, so its encoder row is moved along it until it fires again."""
        self.usage.lerp_(firings / firings.mean().clamp(min=1e-9), _USAGE_SMOOTHING)
        add_rows(self.weight.value, self.usage < STARVED_BELOW, units, REVIVAL_RATE * pace)

    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None:
        if self.decay:
            self.weight.value *= 1 - self.decay * pace
        for name, part in self.learned().items():
            part.step(gradients[name], pace)

    def learned(self) -> dict[str, Learned]:
        """Each by the name of its gradient."""
        return {name.split(".")[-1]: part for name, part in self.named_modules() if isinstance(part, Learned)}

    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        weight, bias = self.weight.value, self.bias.value
        return {"encoder_weight": weight, "encoder_bias": bias} | (self.norm.export(weight, bias) if self.norm else {})


def level_for_l0(scores: Tensor, l0: int) -> Tensor:
    """The level that `l0` scores a row exceed on average."""
    flat = scores.float().flatten().cpu()
    return flat.kthvalue(max(len(flat) - l0 * len(scores), 1)).values.to(scores.device)


def keep_top(preactivations: Tensor, count: int) -> SparseRows:
    columns = top_columns(preactivations, count)
    values = preactivations.gather(1, columns).float().relu_()
    return SparseRows.from_table(columns, values, preactivations.shape[1])


class TopKCoder(LinearCoder):
    """Keep each token's `l0` largest pre-activations."""

    def encode(self, x: Tensor, units: Tensor) -> Codes:
        return tabled_codes(keep_top(self.preactivations(x), self.l0), self.dtype)

    def gradients(self, x: Tensor, codes: Codes, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        return self._encoder_gradients(x, codes, self._slopes(codes, error, units) * (codes.values > 0))


class BatchTopKCoder(TopKCoder):
    """Keep the batch's largest pre-activations, `l0` a token on average (Bussmann, Leask and Nanda, 2024).

    Afterwards one threshold stands in for the batch, so that a token's codes are its own.
    """

    def encode(self, x: Tensor, units: Tensor) -> Codes:
        preactivations = self.preactivations(x)
        count = self.l0 * sum(distributed.gather([len(x)]))
        candidates = distributed.concatenate(largest(preactivations.flatten(), count), count, -torch.inf)
        level = largest(candidates, count).min().clamp(min=torch.finfo(torch.float32).tiny)
        return masked_codes(preactivations, preactivations >= level)

    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        level = level_for_l0(linear(sample, self.weight.value, self.bias.value), self.l0)
        return super().export(sample, units) | {"threshold": level.clamp(min=0).repeat(len(units))}
