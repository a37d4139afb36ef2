"""Codes by optimisation: min ½ |x − z U|² + λ Σ z over z ≥ 0. This is the coder of both NMFs."""

import torch
from torch import Tensor

from asae.dictionaries.coders import Coder
from asae.dictionaries.penalised import l0_excess, level_for_l0
from asae.runtime import distributed
from asae.runtime.batch_codes import Codes, masked_codes
from asae.runtime.kernels import linear

TRAINING_ITERATIONS = 7
FINAL_ITERATIONS = 14
_RHO, _RELAXATION = 2.0, 1.8


class LassoSolver:
    """Over-relaxed ADMM in Douglas–Rachford form. Unlike FISTA it barely slows down on coherent atoms."""

    def __init__(self, units: Tensor, dtype: torch.dtype = torch.float32) -> None:
        n_atoms, width = units.shape
        identity = torch.eye(n_atoms, device=units.device)
        # (U Uᵀ + ρ I)⁻¹, by Woodbury's identity when that means inverting a smaller matrix.
        if width < n_atoms:
            channels = units.T.contiguous()
            inner = _inverse(linear(channels, channels) + _RHO * identity[:width, :width])
            inverse = (identity - linear(linear(units, inner), units)) / _RHO
        else:
            inverse = _inverse(linear(units, units) + _RHO * identity)
        self._units = units.to(dtype)
        self._inverse = (_RELAXATION * inverse).to(dtype)
        self._reflection = (_RELAXATION * (_RHO * inverse - identity / 2)).to(dtype)

    def __call__(self, x: Tensor, penalty: Tensor, iterations: int) -> Tensor:
        drive = linear(linear(x, self._units, -penalty.expand(len(self._units))), self._inverse)
        state = drive
        for _ in range(iterations):
            state = linear(state.abs(), self._reflection).add_(drive).add_(state, alpha=1 - _RELAXATION / 2)
        return state.relu_()


def _inverse(matrix: Tensor) -> Tensor:
    if matrix.is_cpu:
        return torch.cholesky_inverse(torch.linalg.cholesky(matrix)).contiguous()
    # Those two would wait for the device to say that the matrix is positive definite, which ρ ensures.
    identity = torch.eye(len(matrix), device=matrix.device)
    half = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, identity, upper=False)
    return half.T @ half


class LassoCoder(Coder):
    """λ follows the measured L0 by feedback."""

    log_penalty: Tensor

    def __init__(self, units: Tensor, l0: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.l0, self.dtype = l0, dtype
        self.register_buffer("log_penalty", units.new_zeros(()))

    def start(self, sample: Tensor, units: Tensor) -> None:
        self.log_penalty += level_for_l0(linear(sample, units), self.l0).clamp(min=0.1).log()
        self._calibrate(sample, units, TRAINING_ITERATIONS)

    def _calibrate(self, sample: Tensor, units: Tensor, iterations: int) -> None:
        solver, sample = LassoSolver(units, self.dtype), sample[:512]
        for _ in range(8):
            active = solver(sample, self.log_penalty.exp(), iterations).count_nonzero()
            self.log_penalty += 4 * l0_excess(active, len(sample), self.l0)
        distributed.copy_from_leader(self.log_penalty)

    def encode(self, x: Tensor, units: Tensor) -> Codes:
        codes = LassoSolver(units, self.dtype)(x, self.log_penalty.exp(), TRAINING_ITERATIONS)
        return masked_codes(codes, codes > 0)

    def gradients(self, x: Tensor, codes: Codes, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        return {"active": codes.count()}

    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None:
        # A target that no penalty reaches must not drive the penalty to zero for good.
        self.log_penalty.add_(l0_excess(gradients["active"], batch_size, self.l0)).clamp_(min=-10)

    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        self._calibrate(sample, units, FINAL_ITERATIONS)
        return {"penalty": self.log_penalty.exp()}
