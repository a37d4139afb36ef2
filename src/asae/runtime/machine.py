"""What a result was computed on, and how much room there is."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil

_CGROUP = Path("/sys/fs/cgroup")
_PACKAGES = ("archetypal-sae", "torch", "timm", "transformers", "numpy", "scipy", "scikit-learn", "pillow", "dvc")


def describe_hardware() -> str:
    cpu_info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.+)", cpu_info)
    name = model[1] if model else platform.processor() or platform.machine()
    bfloat16 = " with AVX-512 bf16" if "avx512_bf16" in cpu_info else ""
    gpus = len(list(Path("/proc/driver/nvidia/gpus").glob("*")))
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB" + (f", {gpus} NVIDIA GPUs" if gpus else "")
    return f"{os.cpu_count()} cores of {name}{bfloat16}, {memory}"


def _container_limits(cgroup: Path) -> list[int]:
    """A container's limit does not show in the machine's figures."""
    limits = [cgroup / "memory.max", cgroup / "memory" / "memory.limit_in_bytes"]
    return [int(text) for path in limits if path.is_file() and (text := path.read_text().strip()).isdigit()]


def total_memory() -> int:
    return min([psutil.virtual_memory().total, *_container_limits(_CGROUP)])


def available_memory(cgroup: Path = _CGROUP) -> int:
    """Bytes that new processes may use."""
    allowed = [limit - psutil.Process().memory_info().rss for limit in _container_limits(cgroup)]
    if megabytes := os.environ.get("SLURM_MEM_PER_NODE", "").lstrip("0"):
        allowed.append(int(megabytes) * 2**20)
    return min([psutil.virtual_memory().available, *allowed])


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
