"""A fitted SAE as a plain, differentiable `nn.Module`."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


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
    ) -> None:
        super().__init__()
        self.encoder_weight = nn.Parameter(encoder_weight)
        self.encoder_bias = nn.Parameter(encoder_bias)
        self.components = nn.Parameter(components)
        self.top_k = top_k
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
        codes = F.linear(x, self.encoder_weight, self.encoder_bias)
        if self.top_k is not None:
            values, places = codes.topk(self.top_k, dim=-1)
            codes = torch.zeros_like(codes).scatter(-1, places, values)
        return codes * (codes > self.threshold) * self.code_scale

    def decode(self, codes: Tensor) -> Tensor:
        return codes @ self.components * self.scale + self.mean

    def forward(self, raw: Tensor) -> Tensor:
        return self.decode(self.encode(raw)).to(raw.dtype)
