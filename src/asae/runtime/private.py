"""The only calls to names that a library keeps private. Each falls back on public ones if the name changes."""

import sys

import torch


def cpu_has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16", False))
    return getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()


def let_worker_grow() -> None:
    """joblib restarts a worker that grew by 300 MB, as one fit does. If this setting goes, that only costs time."""
    if executor := sys.modules.get("joblib.externals.loky.process_executor"):
        vars(executor)["_MAX_MEMORY_LEAK_SIZE"] = sys.maxsize
