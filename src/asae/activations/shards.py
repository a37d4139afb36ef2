"""One shard of a store: a raw array file, and the record that vouches for it."""

import json
import mmap
import os
import zlib
from collections.abc import Iterable
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asae.activations.moments import Moments
from asae.errors import InputError
from asae.runtime.files import atomic_file, write_json

_GAP_BYTES, _REQUEST_BYTES = 1 << 15, 1 << 20


@lru_cache(maxsize=4096)
def _crc32(path: Path, _version: tuple[int, int]) -> int:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            crc = zlib.crc32(block, crc)
    return crc


class Shard:
    """Little-endian rows of `width` numbers: each image's tokens, then its CLS token if one is kept."""

    def __init__(self, folder: Path, record: dict[str, Any], width: int, dtype: str) -> None:
        self.path = folder / record["file"]
        self.record = record
        self.width = width
        self.dtype = np.dtype(dtype).newbyteorder("<")

    def check(self, *, content: bool) -> None:
        if not self.path.is_file():
            raise self._damaged("is missing")
        status = self.path.stat()
        if status.st_size != self.record["bytes"]:
            raise self._damaged(f"is truncated or mismatched: {status.st_size} bytes, not {self.record['bytes']}")
        if content and _crc32(self.path, (status.st_ino, status.st_ctime_ns)) != self.record["crc32"]:
            raise self._damaged("is damaged: its checksum does not match")

    def _damaged(self, problem: str) -> InputError:
        return InputError(f"Shard {self.path} {problem}. Run the extraction again to repair it.")

    @cached_property
    def _mapping(self) -> mmap.mmap:
        self.check(content=True)
        with self.path.open("rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    @cached_property
    def rows(self) -> NDArray[np.floating]:
        return np.frombuffer(self._mapping, self.dtype).reshape(-1, self.width)

    def prefetch(self, rows: NDArray[np.int64]) -> None:
        """Ask the kernel to read these rows, which are in order, without waiting for them."""
        if not hasattr(os, "posix_fadvise"):
            return
        starts = rows * (size := self.width * self.dtype.itemsize)
        # A kernel may read no more than its own read-ahead for one request.
        breaks = np.flatnonzero((np.diff(starts) > size + _GAP_BYTES) | (np.diff(starts // _REQUEST_BYTES) > 0))
        with self.path.open("rb") as file:
            for first, last in zip(
                starts[np.r_[0, breaks + 1]].tolist(), starts[np.r_[breaks, -1]].tolist(), strict=True
            ):
                os.posix_fadvise(file.fileno(), first, last + size - first, os.POSIX_FADV_WILLNEED)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_mapping", "rows")}


def write_shard(path: Path, batches: Iterable[Tensor], n_tokens: int, width: int) -> dict[str, Any]:
    """Stream (images, rows, width) batches to `path`. The first `n_tokens` rows count toward the moments."""
    crc, moments = 0, Moments.empty(width)
    with atomic_file(path) as file:
        for batch in batches:
            content = batch.contiguous().view(torch.uint8).numpy().data
            file.write(content)
            crc = zlib.crc32(content, crc)
            for part in batch[:, :n_tokens].split(max(1, 1024 // n_tokens)):
                moments += Moments.of(part.reshape(-1, width))
    return {
        "file": path.name,
        "bytes": path.stat().st_size,
        "crc32": crc,
        "mean": moments.mean.tolist(),
        "squares": moments.squares.tolist(),
    }


def write_receipt(path: Path, record: dict[str, Any]) -> None:
    """Mark a shard as finished, so that an interrupted extraction can keep it."""
    write_json(path.with_suffix(".json"), {"record": record, "crc32": zlib.crc32(json.dumps(record).encode())})


def read_receipt(path: Path) -> dict[str, Any] | None:
    try:
        receipt = json.loads(path.with_suffix(".json").read_bytes())
        intact = receipt["crc32"] == zlib.crc32(json.dumps(receipt["record"]).encode())
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    return receipt["record"] if intact else None
