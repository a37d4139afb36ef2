"""A tensor that carries its own Adam state, so that a checkpoint is one flat `state_dict`."""

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

BETAS = (0.9, 0.99)
EPSILON = 1e-12


class Learned(nn.Module):
    value: Tensor
    first: Tensor
    second: Tensor
    steps: Tensor

    def __init__(self, value: Tensor, rate: float) -> None:
        super().__init__()
        self.rate, self.betas, self.epsilon = rate, BETAS, EPSILON
        self.register_buffer("value", value.contiguous().clone())
        self.register_buffer("first", torch.zeros_like(self.value))
        self.register_buffer("second", torch.zeros_like(self.value))
        self.register_buffer("steps", value.new_zeros(()))

    def forget_gradients(self) -> None:
        for state in (self.first, self.second, self.steps):
            state.zero_()

    def step(self, gradient: Tensor, pace: float) -> None:
        """At `pace` times the peak rate."""
        self.steps += 1
        self.step_rows(slice(None), gradient, pace)

    def step_rows(self, rows: slice, gradient: Tensor, pace: float) -> None:
        """A part of a step that the caller has counted in `steps`."""
        adam(
            params=[self.value[rows]],
            grads=[gradient.contiguous()],
            exp_avgs=[self.first[rows]],
            exp_avg_sqs=[self.second[rows]],
            max_exp_avg_sqs=[],
            state_steps=[self.steps - 1],
            fused=True,
            amsgrad=False,
            beta1=self.betas[0],
            beta2=self.betas[1],
            lr=self.rate * pace,
            weight_decay=0.0,
            eps=self.epsilon,
            maximize=False,
        )
