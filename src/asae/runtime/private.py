"""The only calls to names that a library keeps private. Each falls back on public ones if the name changes."""

import sys
from functools import cache

import torch
from torch import Tensor

AdamState = tuple[Tensor, Tensor, Tensor, Tensor]  # the value, its two moments, and the steps, this one included


def cpu_has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16", False))
    return getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()


def let_worker_grow() -> None:
    """joblib restarts a worker that grew by 300 MB, as one fit does. If this setting goes, that only costs time."""
    if executor := sys.modules.get("joblib.externals.loky.process_executor"):
        vars(executor)["_MAX_MEMORY_LEAK_SIZE"] = sys.maxsize


def adam_step(state: AdamState, gradient: Tensor, rate: float, betas: tuple[float, float], epsilon: float) -> None:
    step = _fused_adam if _fused_adam_works(gradient.device) else _plain_adam
    step(state, gradient, rate, betas, epsilon)


def _fused_adam(state: AdamState, gradient: Tensor, rate: float, betas: tuple[float, float], epsilon: float) -> None:
    """The kernel behind torch.optim.Adam(fused=True). Going through torch.optim costs two seconds of imports."""
    value, first, second, steps = state
    torch._fused_adam_(
        [value],
        [gradient.contiguous()],
        [first],
        [second],
        [],
        [steps],
        lr=rate,
        beta1=betas[0],
        beta2=betas[1],
        weight_decay=0.0,
        eps=epsilon,
        amsgrad=False,
        maximize=False,
    )


def _plain_adam(state: AdamState, gradient: Tensor, rate: float, betas: tuple[float, float], epsilon: float) -> None:
    value, first, second, steps = state
    first.lerp_(gradient, 1 - betas[0])
    second.lerp_(gradient.square(), 1 - betas[1])
    spread = (second / (1 - betas[1] ** steps)).sqrt_().add_(epsilon)
    value.addcdiv_(first / (1 - betas[0] ** steps), spread, value=-rate)


@cache
def _fused_adam_works(device: torch.device) -> bool:
    """Whether the kernel exists for this device, and still takes the step that Adam should."""
    results = []
    for step in (_fused_adam, _plain_adam):
        value, first, second, gradient = torch.arange(1.0, 9.0, device=device).view(4, 2).clone()
        try:
            step((value, first, second, value.new_full((), 3.0)), gradient, 0.1, (0.5, 0.75), 0.5)
        except (AttributeError, TypeError, RuntimeError):
            return False
        results.append(value.cpu())
    return torch.allclose(results[0], results[1])
