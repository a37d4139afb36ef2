"""A model's classifier, restated in the space of the stored tokens."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Head:
    """logits = (x / s) @ weight.T + bias, where x is the CLS token or the mean patch token.

    s is 1, or the standard deviation of x if a LayerNorm comes before the classifier. The rest of that
    LayerNorm is folded into `weight` and `bias`, so each row of `weight` is a class direction in token space.
    """

    weight: Tensor
    bias: Tensor
    reads: str  # "cls" or "mean"
    norm_eps: float | None = None

    def __call__(self, pooled: Tensor) -> Tensor:
        if self.norm_eps is not None:
            pooled = pooled / (pooled.var(dim=-1, correction=0, keepdim=True) + self.norm_eps).sqrt()
        return pooled @ self.weight.T + self.bias


def find_head(model: nn.Module, inputs: dict[str, Tensor], logits: Tensor) -> Head | None:
    """The head that reproduces the model's own `logits` from one of the pooled `inputs`, if any does.

    Checking the numbers, not the architecture's name, rules out attention pooling and inner layers.
    """
    width = inputs["mean"].shape[-1]
    linears = [module for module in model.modules() if isinstance(module, nn.Linear)]
    if not linears or linears[-1].weight.shape != (logits.shape[-1], width):
        return None
    weight = linears[-1].weight.detach()
    bias = weight.new_zeros(len(weight)) if linears[-1].bias is None else linears[-1].bias.detach()
    candidates = [Head(weight, bias, reads) for reads in inputs]
    norms = [module for module in model.modules() if isinstance(module, nn.LayerNorm)]
    if norms and norms[-1].bias is not None and norms[-1].weight.shape == (width,):
        scaled = weight * norms[-1].weight.detach()
        centred = scaled - scaled.mean(dim=1, keepdim=True)
        shifted = bias + weight @ norms[-1].bias.detach()
        candidates += [Head(centred, shifted, reads, norms[-1].eps) for reads in inputs]
    tolerance = 1e-2 * torch.linalg.norm(logits - logits.mean())
    return next((h for h in candidates if torch.linalg.norm(h(inputs[h.reads]) - logits) < tolerance), None)
