"""Where to compute, and in what precision."""

import psutil
import torch

from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.machine import total_memory
from asae.runtime.private import cpu_has_bfloat16

Device = str | torch.device
PRECISIONS = ("auto", "float32", "bfloat16")
_PRECISION_ALIASES = {"fp32": "float32", "bf16": "bfloat16"}


def pick_device(name: Device = "auto") -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    if str(name) == "cuda" and torch.cuda.is_available():
        return _own_gpu()
    try:
        device = torch.device(name)
        torch.empty(1, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f"device={name!r} is not available here. Use 'auto' or 'cpu'.") from None
    return device


def _own_gpu() -> torch.device:
    if distributed.world_size() == 1:
        return torch.device("cuda", torch.cuda.current_device())
    if (index := distributed.local_rank()) >= (count := torch.cuda.device_count()):
        raise InputError(
            f"Local rank {index} has no GPU of its own: this machine shows {count}. "
            f"Start at most {count} processes a machine (--nproc-per-node), or use device='cpu'."
        )
    return torch.device("cuda", index)


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and cpu_has_bfloat16()


def precision_name(precision: str) -> str:
    name = _PRECISION_ALIASES.get(precision, precision)
    if name not in PRECISIONS:
        raise InputError(f"precision={precision!r} is unknown. Use one of {', '.join(PRECISIONS)}.")
    return name


def pick_dtype(precision: str, device: torch.device) -> torch.dtype:
    """The type for large matrix products. Parameters and sums stay in float32."""
    name = precision_name(precision)
    use_bfloat16 = name == "bfloat16" or (name == "auto" and has_fast_bfloat16(device))
    return torch.bfloat16 if use_bfloat16 else torch.float32


def require_memory(n_bytes: float, purpose: str) -> None:
    available = psutil.virtual_memory().available
    if n_bytes > available:
        raise MemoryError(
            f"{purpose} needs {n_bytes / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB is available."
        )


def capacity(device: torch.device) -> int:
    """All of its memory in bytes, whatever is using it now."""
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else total_memory()
