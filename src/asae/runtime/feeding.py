"""Have data ready before the computation asks for it."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")
AHEAD = 8
_MOST_THREADS = 16


def read_ahead(read: Callable[[Item], Result], items: Iterable[Item], ahead: int = AHEAD) -> Iterator[Result]:
    """`map(read, items)`, computed by threads a few items early."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(read, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def pinned(tensor: Tensor, device: torch.device) -> Tensor:
    """A GPU copies from page-locked memory by itself, while the host goes on."""
    if device.type != "cuda":
        return tensor
    with torch.cuda.device(device):  # a new thread would otherwise open the first GPU
        return tensor.pin_memory()


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    return pinned(tensor, device).to(device, non_blocking=device.type == "cuda")
