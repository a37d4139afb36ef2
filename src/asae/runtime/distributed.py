"""Collectives that do nothing in a single process, and join the other ranks under `torchrun`."""

import atexit
import os
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
# Ranks wait for each other across whole shards of extraction.
_TIMEOUT = timedelta(hours=6)


def world_size() -> int:
    return int(os.environ["WORLD_SIZE"]) if {"WORLD_SIZE", "RANK"} <= os.environ.keys() else 1


def rank() -> int:
    return int(os.environ["RANK"]) if world_size() > 1 else 0


def is_leader() -> bool:
    return rank() == 0


def local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0))


def _joined() -> bool:
    if world_size() > 1 and not dist.is_initialized():
        if torch.cuda.is_available():
            torch.cuda.set_device(local_rank() % torch.cuda.device_count())
        dist.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo", timeout=_TIMEOUT)
        atexit.register(_leave)
    return world_size() > 1


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def sum_across_ranks(*tensors: Tensor) -> None:
    if _joined():
        for pending in [dist.all_reduce(tensor, async_op=True) for tensor in tensors]:
            pending.wait()


def copy_from_leader(*tensors: Tensor) -> None:
    if _joined():
        for tensor in tensors:
            dist.broadcast(tensor, src=0)


def gather(items: list[T]) -> list[T]:
    """Every rank's items, in rank order, on every rank."""
    if not _joined():
        return items
    lists: list[list[T]] = [[] for _ in range(world_size())]
    dist.all_gather_object(lists, items)
    return [item for part in lists for item in part]


def concatenate(mine: Tensor, most: int, filler: float) -> Tensor:
    """Every rank's vector, each filled up to the length `most`, without leaving the device."""
    if not _joined():
        return mine
    table = mine.new_zeros(world_size(), most)
    table[rank(), : len(mine)], table[rank(), len(mine) :] = mine, filler
    sum_across_ranks(table)
    return table.flatten()


def barrier() -> None:
    sum_across_ranks(torch.zeros(1))
