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
    ) -> None:
        super().__init__()
        self.encoder_weight = nn.Parameter(encoder_weight)
        self.encoder_bias = nn.Parameter(encoder_bias)
        self.components = nn.Parameter(components)
        self.top_k = top_k
        self.layer_norm = None if layer_norm is None else nn.Parameter(layer_norm)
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
        codes = normed(F.linear(x, self.encoder_weight, self.encoder_bias), self.layer_norm)
        if self.top_k is not None:
            values, places = codes.topk(self.top_k, dim=-1)
            codes = torch.zeros_like(codes).scatter(-1, places, values)
        return codes * (codes > self.threshold) * self.code_scale

    def decode(self, codes: Tensor) -> Tensor:
        return codes @ self.components * self.scale + self.mean

    def forward(self, raw: Tensor) -> Tensor:
        return self.decode(self.encode(raw)).to(raw.dtype)
