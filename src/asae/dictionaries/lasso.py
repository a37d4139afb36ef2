"""Codes by optimisation: min ½ |x − z U|² + λ Σ z over z ≥ 0. Both NMFs use it, and so does priming."""

from collections.abc import Callable

import torch
from torch import Tensor

from asae.dictionaries.coders import Coder, keep_top
from asae.dictionaries.penalised import l0_excess, level_for_l0
from asae.runtime import distributed
from asae.runtime.batch_codes import Codes, masked_codes
from asae.runtime.kernels import SparseRows, linear

TRAINING_ITERATIONS = 7
FINAL_ITERATIONS = 14
# Before a refit the lasso only chooses the atoms, so it is denser and need not converge.
CHOOSING_PENALTY, CHOOSING_ITERATIONS = 0.5, 7
_RIDGE = 1e-4  # keeps twin atoms solvable
_GATHERED = 1 << 22  # numbers at once
_RHO, _RELAXATION = 2.0, 1.8


def is_factored(n_atoms: int, width: int) -> bool:
    """Whether two thin products are quicker than one with an (atoms × atoms) matrix."""
    return n_atoms >= 3 * width


class LassoSolver:
    """Over-relaxed ADMM in Douglas–Rachford form. Unlike FISTA it barely slows down on coherent atoms.

    It needs M = (U Uᵀ + ρ I)⁻¹. By Woodbury's identity, that is (I − U G Uᵀ) / ρ with G = (Uᵀ U + ρ I)⁻¹.
    """

    def __init__(self, units: Tensor, dtype: torch.dtype = torch.float32) -> None:
        n_atoms, width = units.shape
        self._is_factored = is_factored(n_atoms, width)
        if self._is_factored:
            # U G Uᵀ = B Bᵀ, where B's columns are nearly orthonormal. Other factors round badly in bfloat16.
            root = _inverse_root(_ridged_gram(units.T))
            basis = linear(units, root)
            self._basis, self._back = basis.T.contiguous().to(dtype), -_RELAXATION * basis
            self._solved = linear(basis, _RELAXATION * root.T).to(dtype)  # M U = U G
            self._row_sums = _RELAXATION * (1 - basis @ basis.sum(dim=0)) / _RHO
            return
        identity = torch.eye(n_atoms, device=units.device)
        if width < n_atoms:
            inverse = (identity - linear(linear(units, _inverse(_ridged_gram(units.T))), units)) / _RHO
        else:
            inverse = _inverse(_ridged_gram(units))
        self._units = units.to(dtype)
        self._inverse = (_RELAXATION * inverse).to(dtype)
        self._reflection = (_RELAXATION * (_RHO * inverse - identity / 2)).to(dtype)

    def _drive(self, x: Tensor, penalty: Tensor) -> Tensor:
        """(x Uᵀ − λ) M, relaxed."""
        if self._is_factored:
            return linear(x, self._solved, -penalty * self._row_sums)
        return linear(linear(x, self._units, -penalty.expand(len(self._units))), self._inverse)

    def _reflect(self, sizes: Tensor) -> Tensor:
        """sizes (ρ M − I / 2), relaxed."""
        if not self._is_factored:
            return linear(sizes, self._reflection)
        along = linear(sizes, self._basis)
        if sizes.dtype == torch.float32:
            return linear(along, self._back).add_(sizes, alpha=_RELAXATION / 2)
        return torch.addmm(sizes, along, self._basis, beta=_RELAXATION / 2, alpha=-_RELAXATION)  # rounds only once

    def __call__(self, x: Tensor, penalty: Tensor, iterations: int) -> Tensor:
        state = drive = self._drive(x, penalty)
        for _ in range(iterations):
            state = self._reflect(state.abs()).add_(drive).add_(state, alpha=1 - _RELAXATION / 2)
        return state.relu_()


def lasso_encoder(units: Tensor, penalty: float, top_k: int | None) -> Callable[[Tensor], SparseRows]:
    """With `top_k`, that many of the lasso's largest codes are refitted: the relaxed lasso (Meinshausen, 2007)."""
    solver, weight = LassoSolver(units.detach()), units.new_full((), penalty)

    def encode(x: Tensor) -> SparseRows:
        if top_k is None:
            codes = solver(x, weight, FINAL_ITERATIONS)
            return SparseRows.from_mask(codes, codes > 0)
        chosen = keep_top(solver(x.detach(), CHOOSING_PENALTY * weight, CHOOSING_ITERATIONS), top_k)
        tables = x, chosen.as_table(chosen.columns), chosen.as_table(chosen.values) > 0
        blocks = zip(*(table.split(max(_GATHERED // (top_k * x.shape[1]), 1)) for table in tables), strict=True)
        return chosen.with_values(torch.cat([_refitted(rows, units[ids], kept) for rows, ids, kept in blocks]).view(-1))

    return encode


def _refitted(x: Tensor, atoms: Tensor, kept: Tensor) -> Tensor:
    """Least squares on each token's `kept` atoms, and once more without those that came out negative."""
    gram, along = atoms @ atoms.mT, atoms @ x[:, :, None]
    ridge = _RIDGE * torch.eye(kept.shape[1], device=x.device)
    for _ in range(2):
        system = gram * (kept[:, :, None] & kept[:, None, :]) + ridge
        codes = torch.linalg.solve_ex(system, along * kept[:, :, None]).result[:, :, 0]
        kept = codes > 0
    return codes.relu()


def _ridged_gram(rows: Tensor) -> Tensor:
    rows = rows.contiguous()
    return linear(rows, rows) + _RHO * torch.eye(len(rows), device=rows.device)


def _inverse_root(matrix: Tensor) -> Tensor:
    """R with Rᵀ R = matrix⁻¹. Nothing waits for a device to say that the matrix is positive definite: ρ ensures it."""
    identity = torch.eye(len(matrix), device=matrix.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, identity, upper=False)


def _inverse(matrix: Tensor) -> Tensor:
    if matrix.is_cpu:
        return torch.cholesky_inverse(torch.linalg.cholesky(matrix)).contiguous()
    root = _inverse_root(matrix)
    return root.T @ root


class LassoCoder(Coder):
    """λ follows the measured L0 by feedback."""

    log_penalty: Tensor

    def __init__(self, units: Tensor, l0: int, dtype: torch.dtype, iterations: int = TRAINING_ITERATIONS) -> None:
        super().__init__()
        self.l0, self.dtype, self.iterations = l0, dtype, iterations
        self.register_buffer("log_penalty", units.new_zeros(()))

    def start(self, sample: Tensor, units: Tensor) -> None:
        self.log_penalty += level_for_l0(linear(sample, units), self.l0).clamp(min=0.1).log()
        self._calibrate(sample, units, self.iterations)

    def _calibrate(self, sample: Tensor, units: Tensor, iterations: int) -> None:
        solver, sample = LassoSolver(units, self.dtype), sample[:512]
        for _ in range(8):
            active = solver(sample, self.log_penalty.exp(), iterations).count_nonzero()
            self.log_penalty += 4 * l0_excess(active, len(sample), self.l0)
        distributed.copy_from_leader(self.log_penalty)

    def encode(self, x: Tensor, units: Tensor) -> Codes:
        codes = LassoSolver(units, self.dtype)(x, self.log_penalty.exp(), self.iterations)
        return masked_codes(codes, codes > 0)

    def gradients(self, x: Tensor, codes: Codes, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        return {"active": codes.count()}

    def step(self, gradients: dict[str, Tensor], pace: float, batch_size: int) -> None:
        # A target that no penalty reaches must not drive the penalty to zero for good.
        self.log_penalty.add_(l0_excess(gradients["active"], batch_size, self.l0)).clamp_(min=-10)

    def export(self, sample: Tensor, units: Tensor) -> dict[str, Tensor]:
        self._calibrate(sample, units, FINAL_ITERATIONS)
        return {"penalty": self.log_penalty.exp()}
