"""A fitted model as a plain, differentiable `nn.Module`."""

from abc import ABC, abstractmethod

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asae.dictionaries.lasso import lasso_encoder
from asae.dictionaries.trainer import unit_atoms


def normed(scores: Tensor, layer_norm: Tensor | None) -> Tensor:
    """`layer_norm` has a row of gains and a row of shifts, if the encoder has one."""
    return scores if layer_norm is None else F.layer_norm(scores, scores.shape[-1:], layer_norm[0], layer_norm[1])


class Autoencoder(nn.Module, ABC):
    """Maps raw (..., d) activations to their reconstruction, so it can stand in a forward hook."""

    mean: Tensor
    scale: Tensor

    def __init__(self, mean: Tensor, scale: Tensor, components: Tensor) -> None:
        super().__init__()
        self.components = nn.Parameter(components)
        self.register_buffer("mean", mean)
        self.register_buffer("scale", scale)

    @abstractmethod
    def encode(self, raw: Tensor) -> Tensor:
        """Dense (..., k) codes, equal to the estimator's `transform`."""

    def standardise(self, raw: Tensor) -> Tensor:
        return (raw.to(self.mean.dtype) - self.mean) / self.scale

    def decode(self, codes: Tensor) -> Tensor:
        return codes @ self.components * self.scale + self.mean

    def forward(self, raw: Tensor) -> Tensor:
        return self.decode(self.encode(raw)).to(raw.dtype)


class LassoAutoencoder(Autoencoder):
    """With `top_k`, the codes are refitted. Gradients then pass through the refit, and not the choice of atoms."""

    def __init__(self, mean: Tensor, scale: Tensor, components: Tensor, penalty: float, top_k: int | None) -> None:
        super().__init__(mean, scale, components)
        self.penalty, self.top_k = penalty, top_k

    def encode(self, raw: Tensor) -> Tensor:
        units, inverse_lengths = unit_atoms(self.components)
        codes = lasso_encoder(units, self.penalty, self.top_k)(self.standardise(raw).reshape(-1, raw.shape[-1]))
        return (codes.dense(codes.values) * inverse_lengths.T).reshape(*raw.shape[:-1], -1)


class SparseAutoencoder(Autoencoder):
    threshold: Tensor
    code_scale: Tensor
    refiner_weight: nn.Parameter | None
    refiner_bias: nn.Parameter | None

    def __init__(
        self,
        *,
        mean: Tensor,
        scale: Tensor,
        encoder_weight: Tensor,
        encoder_bias: Tensor,
        threshold: Tensor,
        code_scale: Tensor,
        components: Tensor,
        top_k: int | None,
        layer_norm: Tensor | None = None,
        refiners: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(mean, scale, components)
        self.encoder_weight = nn.Parameter(encoder_weight)
        self.encoder_bias = nn.Parameter(encoder_bias)
        self.top_k = top_k
        self.layer_norm = None if layer_norm is None else nn.Parameter(layer_norm)
        self.refiner_weight, self.refiner_bias = map(nn.Parameter, refiners) if refiners else (None, None)
        self.register_buffer("threshold", threshold)
        self.register_buffer("code_scale", code_scale)

    def encode(self, raw: Tensor) -> Tensor:
        x = self.standardise(raw)
        codes = self._activate(normed(F.linear(x, self.encoder_weight, self.encoder_bias), self.layer_norm))
        if self.refiner_weight is not None and self.refiner_bias is not None:
            for weight, bias in zip(self.refiner_weight, self.refiner_bias, strict=True):
                residual = x - (codes * self.code_scale) @ self.components
                codes = self._activate(codes + F.linear(residual, weight, bias))
        return codes * self.code_scale

    def _activate(self, scores: Tensor) -> Tensor:
        if self.top_k is not None:
            values, places = scores.topk(self.top_k, dim=-1)
            scores = torch.zeros_like(scores).scatter(-1, places, values)
        return scores * (scores > self.threshold)
