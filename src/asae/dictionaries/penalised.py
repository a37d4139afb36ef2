"""ReLU with L1, and JumpReLU with L0: coders that steer themselves to a requested sparsity.

Both do it the same way. One offset shared by all atoms follows the measured L0 by feedback. The penalty's
weight is the Lagrange multiplier of that constraint: the value at which the penalised loss is flat along
the offset. So nobody has to search for a penalty, and the result is a stationary point of the usual loss.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from asae.dictionaries.adam import EPSILON, Learned
from asae.dictionaries.coders import LinearCoder, level_for_l0
from asae.runtime.batch_codes import Codes, masked_codes


def _silverman(u: Tensor) -> Tensor:
    scaled = u.abs() / math.sqrt(2)
    return 0.5 * torch.exp(-scaled) * torch.sin(scaled + math.pi / 4)


Kernel = Callable[[Tensor], Tensor]
KERNELS: dict[str, Kernel] = {
    "silverman": _silverman,
    "gaussian": lambda u: torch.exp(-0.5 * u**2) / math.sqrt(2 * math.pi),
    "cauchy": lambda u: 1 / (math.pi * (1 + u**2)),
    "triangular": lambda u: (1 - u.abs()).clamp(min=0),
    "rectangle": lambda u: (u.abs() <= 0.5).to(u.dtype),
}
# Kernels are cut this many bandwidths below the threshold, which keeps the backward pass sparse.
KERNEL_REACH = 12
THRESHOLD_RATE = 0.01
_MULTIPLIER_SMOOTHING = 0.1
_FEEDBACK_GAIN = 0.2


def l0_excess(active: Tensor, batch_size: int, l0: int) -> Tensor:
    """The feedback signal: positive when a batch's codes were too dense."""
    return _FEEDBACK_GAIN * torch.log(active / (batch_size * l0)).clamp(-1, 1)


class _PenalisedCoder(LinearCoder):
    balance: Tensor  # running slopes of the reconstruction loss and of the penalty along the offset

    def __init__(self, units: Tensor, l0: int, rate: float, dtype: torch.dtype, **shrinkage: float) -> None:
        super().__init__(units, l0, rate, dtype, **shrinkage)
        self.register_buffer("balance", units.new_zeros(2))

    @property
    def penalty(self) -> Tensor:
        return (-self.balance[0] * self.balance[1] / (self.balance[1] ** 2 + EPSILON)).clamp(min=0)

    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None:
        super().step(gradients, pace, batch_size)
        self.balance.lerp_(gradients["balance"], _MULTIPLIER_SMOOTHING)


class L1Coder(_PenalisedCoder):
    """z = ReLU(x Eᵀ + b), penalised by Σ z. The offset is added to b."""

    def set_sparsity(self, sample: Tensor) -> None:
        self._offsets().sub_(level_for_l0(self.preactivations(sample), self.l0))

    def encode(self, x: Tensor, units: Tensor) -> Codes:
        preactivations = self.preactivations(x)
        return masked_codes(preactivations, preactivations > 0)

    def gradients(self, x: Tensor, codes: Codes, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        slopes = self._slopes(codes, error, units)
        active = codes.count()
        return self._encoder_gradients(x, codes, slopes + self.penalty) | {
            "balance": torch.stack([slopes.sum(dtype=torch.float32), active]),
            "active": active,
            "total": codes.values.sum(dtype=torch.float32),
        }

    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None:
        super().step(gradients, pace, batch_size)
        # With exponential tails, a shift of one mean code changes L0 by a factor e. Where many codes are
        # tiny it changes L0 far more, so the feedback slows with the rates, or it would never stop swinging.
        mean_code = (gradients["total"] / gradients["active"]).nan_to_num(0.1)
        self._offsets().sub_(pace * mean_code * l0_excess(gradients["active"], batch_size, self.l0))


class JumpCoder(_PenalisedCoder):
    """z = p where p = x Eᵀ + b exceeds θ, penalised by L0. The offset is added to log θ.

    The step function's derivative with respect to θ is replaced by −K((p − θ) / ε) / ε for a kernel K
    and bandwidth ε (Rajamanoharan et al., 2024).
    """

    def __init__(
        self,
        units: Tensor,
        l0: int,
        rate: float,
        dtype: torch.dtype,
        kernel: Kernel,
        bandwidth: float,
        **shrinkage: float,
    ) -> None:
        super().__init__(units, l0, rate, dtype, **shrinkage)
        self.log_threshold = Learned(units.new_zeros(len(units)), THRESHOLD_RATE)
        self.kernel, self.bandwidth = kernel, bandwidth

    def set_sparsity(self, sample: Tensor) -> None:
        level = level_for_l0(self.preactivations(sample), self.l0)
        # θ is positive, so codes that are dense enough to need a negative level get a bias instead.
        self._offsets().add_((0.1 - level).clamp(min=0))
        self.log_threshold.value += level.clamp(min=0.1).log()

    def start(self, sample: Tensor, units: Tensor) -> None:
        self.set_sparsity(sample)
        self.log_threshold.value += self._fit_scale(sample, units).log()

    def encode(self, x: Tensor, units: Tensor) -> Codes:
        preactivations, threshold = self.preactivations(x), self.log_threshold.value.exp()
        floor = (threshold - KERNEL_REACH * self.bandwidth).to(preactivations.dtype)
        near = masked_codes(preactivations, preactivations > floor)
        self._margins = near.values - near.at_columns(threshold)
        return near.with_values(near.values * (self._margins > 0))

    def gradients(self, x: Tensor, codes: Codes, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        slopes, active = self._slopes(codes, error, units), codes.values > 0
        threshold = self.log_threshold.value.exp()
        jumps = -self.kernel(self._margins / self.bandwidth) / self.bandwidth
        from_error = threshold**2 * codes.column_sums(jumps * slopes)
        from_l0 = threshold * codes.column_sums(jumps)
        return self._encoder_gradients(x, codes, slopes * active) | {
            "log_threshold": from_error + self.penalty * from_l0,
            "balance": torch.stack([from_error.sum(), from_l0.sum()]),
            "active": active.sum(dtype=torch.float32),
        }

    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None:
        super().step(gradients, pace, batch_size)
        self.log_threshold.value += l0_excess(gradients["active"], batch_size, self.l0)

    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        return super().export(sample, units) | {"threshold": self.log_threshold.value.exp()}
