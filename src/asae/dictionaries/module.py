"""A fitted SAE as a plain, differentiable `nn.Module`."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def normed(scores: Tensor, layer_norm: Tensor | None) -> Tensor:
    """`layer_norm` has a row of gains and a row of shifts, if the encoder has one."""
    return scores if layer_norm is None else F.layer_norm(scores, scores.shape[-1:], layer_norm[0], layer_norm[1])


class SparseAutoencoder(nn.Module):
    """Maps raw (..., d) activations to their reconstruction, so it can stand in a forward hook."""

    mean: Tensor
    scale: Tensor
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
        super().__init__()
        self.encoder_weight = nn.Parameter(encoder_weight)
        self.encoder_bias = nn.Parameter(encoder_bias)
        self.components = nn.Parameter(components)
        self.top_k = top_k
        self.layer_norm = None if layer_norm is None else nn.Parameter(layer_norm)
        self.refiner_weight, self.refiner_bias = map(nn.Parameter, refiners) if refiners else (None, None)
        for name, buffer in {
            "mean": mean,
            "scale": scale,
            "threshold": threshold,
            "code_scale": code_scale,
        }.items():
            self.register_buffer(name, buffer)

    def encode(self, raw: Tensor) -> Tensor:
        """Dense (..., k) codes, equal to the estimator's `transform`."""
        x = (raw.to(self.mean.dtype) - self.mean) / self.scale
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

    def decode(self, codes: Tensor) -> Tensor:
        return codes @ self.components * self.scale + self.mean

    def forward(self, raw: Tensor) -> Tensor:
        return self.decode(self.encode(raw)).to(raw.dtype)
