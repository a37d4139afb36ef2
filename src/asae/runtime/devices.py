"""Where to compute, and in what precision."""

import logging
import os
import re
from contextlib import suppress
from functools import cache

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
        name = os.environ.get("ASAE_DEVICE") or _best_kind()
    if str(name) == "cuda" and torch.cuda.is_available():
        return _usable(_own_gpu())
    try:
        device = torch.device(name)
        torch.empty(1, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f"device={name!r} is not available here. Use 'auto' or 'cpu'.") from None
    return _usable(device)


def _best_kind() -> str:
    if not torch.cuda.is_available():
        return "mps" if torch.backends.mps.is_available() else "cpu"
    if reason := _lack_of_kernels(_own_gpu()):
        _warn_once(f"{reason} Using the CPU.")
    return "cpu" if reason else "cuda"


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("asae").warning(message)


def _usable(device: torch.device) -> torch.device:
    if device.type == "cuda" and (reason := _lack_of_kernels(device)):
        raise InputError(f"{reason} Or use device='cpu'.")
    return device


def _lack_of_kernels(gpu: torch.device) -> str | None:
    """Machine code (sm) runs on later cards of its own generation, and PTX (compute) on all later ones."""
    built = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    if not built:  # ROCm names its targets otherwise
        return None
    card = torch.cuda.get_device_capability(gpu)
    for kind, major, minor in built:
        if (int(major), int(minor)) <= card and (kind == "compute" or int(major) == card[0]):
            return None
    return (
        f"torch {torch.__version__} has no kernels for the {torch.cuda.get_device_name(gpu)} (compute capability "
        f"{card[0]}.{card[1]}). Install a build that has, from https://pytorch.org/get-started."
    )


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


def free_bytes(device: torch.device) -> int:
    """What a GPU could still give this process. Other devices have no memory of their own."""
    if device.type != "cuda":
        return 0
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def spare_table(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> torch.Tensor | None:
    """An empty table on the device, if half of all its memory then stays free, however many workers share it."""
    if free_bytes(device) - rows * columns * dtype.itemsize < capacity(device) / 2:
        return None
    # Several may all have seen the same free memory.
    with suppress(torch.OutOfMemoryError):
        table = torch.empty(rows, columns, dtype=dtype, device=device)
        if free_bytes(device) >= capacity(device) / 2:
            return table
        del table
    torch.cuda.empty_cache()
    return None
