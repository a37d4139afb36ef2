"""A tensor that carries its own Adam state, so that a checkpoint is one flat `state_dict`."""

import torch
from torch import Tensor, nn

BETAS = (0.9, 0.99)
EPSILON = 1e-12


class Learned(nn.Module):
    value: Tensor
    first: Tensor
    second: Tensor
    steps: Tensor

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.register_buffer("value", value.contiguous().clone())
        self.register_buffer("first", torch.zeros_like(self.value))
        self.register_buffer("second", torch.zeros_like(self.value))
        self.register_buffer("steps", value.new_zeros(()))

    def step(self, gradient: Tensor, rate: float) -> None:
        self.steps += 1
        # The kernel behind torch.optim.Adam(fused=True). Going through torch.optim costs two seconds of imports.
        torch._fused_adam_(
            [self.value],
            [gradient.contiguous()],
            [self.first],
            [self.second],
            [],
            [self.steps],
            lr=rate,
            beta1=BETAS[0],
            beta2=BETAS[1],
            weight_decay=0.0,
            eps=EPSILON,
            amsgrad=False,
            maximize=False,
        )
