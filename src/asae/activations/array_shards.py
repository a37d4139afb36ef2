"""Activations that the user saved: one file, or a folder of them, read as one run of tokens."""

import math
import re
import secrets
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asae.activations.array_files import SUFFIXES, Array, read_array, reading
from asae.activations.array_shapes import IF_ONE_IMAGE, Shape, channel_axis_of, image_starts
from asae.activations.tokens import ArrayTokens, Indices, Tokens, fingerprint_of
from asae.errors import InputError
from asae.runtime.files import require_disk
from asae.runtime.progress import progress

# Linux grants a process 65,530 maps. Well before that, a batch spends its time going from one small file to the next.
_MOST_MAPPED, _MANY_FILES, _SMALL_BYTES = 30_000, 1000, 2**20
_POOL, _COPIED_NUMBERS = -1, 2**24


def list_shards(folder: Path) -> list[Path]:
    """In the order of their numbers, so that part-2 comes before part-10."""
    files = [file for file in folder.iterdir() if file.suffix.lower() in SUFFIXES and not file.name.startswith(".")]
    return sorted(files, key=lambda file: (re.sub(r"\d+", lambda number: number[0].zfill(20), file.name), file.name))


class ArrayShards(Tokens):
    """`file_starts` and `image_starts` give each one's first row, and then the end.

    Files are mapped. Those that cannot be, or are too many and small for that, are copied into one file in `scratch`.
    """

    def __init__(
        self,
        source: Path,
        tensor: str | None = None,
        channel_axis: int | None = None,
        rows_per_image: int | str | None = None,
        scratch: Path | None = None,
    ) -> None:
        self.files = [file.absolute() for file in (list_shards(source) if source.is_dir() else [source])]
        self._tensor, self._channel_axis = tensor, channel_axis
        self._pool = (scratch or Path(tempfile.gettempdir())).absolute() / f"rows-{secrets.token_hex(8)}.bin"
        weakref.finalize(self, self._pool.unlink, missing_ok=True)
        _allow_open_files(min(len(self.files), _MOST_MAPPED) + 256)
        self._parts: dict[int, ArrayTokens] = {}
        shapes = self._open_all()
        counts = np.array([math.prod(shape[:-1]) for shape in shapes])
        self.file_starts = np.r_[0, counts.cumsum()]
        self.n_tokens, self.width = int(self.file_starts[-1]), shapes[0][-1]
        # For each file: the part that holds its rows, and how far they lie from their place in the whole.
        is_pooled = ~np.isin(np.arange(len(shapes)), list(self._parts))
        self._owners = np.where(is_pooled, _POOL, np.arange(len(shapes)))
        self._shifts = is_pooled * ((counts * is_pooled).cumsum() - counts) - self.file_starts[:-1]
        self.image_starts = image_starts(shapes, channel_axis, rows_per_image)
        self.is_by_image = self.n_tokens >= len(self.image_starts)

    def _open_all(self) -> list[Shape]:
        """Map or copy every file. Returns their shapes, with the channels last."""
        shapes: list[Shape] = []
        for index, file in enumerate(progress(self.files, "opening arrays")):
            array = read_array(file, self._tensor)
            axis = self._axis(array, file)
            shapes.append((*(size for own, size in enumerate(array.shape) if own != axis), array.shape[axis]))
            if (len(shapes[-1]), shapes[-1][-1]) != (len(shapes[0]), shapes[0][-1]):
                raise InputError(
                    f"{file} has shape {shapes[-1]} and {self.files[0]} has {shapes[0]}, with the channels last. "
                    f"Shards need the same number of axes and of channels. {IF_ONE_IMAGE}"
                )
            is_crumb = len(self.files) > _MANY_FILES and file.stat().st_size < _SMALL_BYTES
            if isinstance(array, h5py.Dataset) or is_crumb or len(self._parts) == _MOST_MAPPED:
                self._copy(array, axis, file)
            else:
                self._parts[index] = ArrayTokens(_channels_last(array, axis))
        return shapes

    def _axis(self, array: Array, file: Path) -> int:
        return channel_axis_of(tuple(array.shape), file, self._channel_axis, len(self.files))

    def _copy(self, array: Array, axis: int, file: Path) -> None:
        step = len(array) if axis == 0 else max(_COPIED_NUMBERS // math.prod(array.shape[1:]), 1)
        self._pool.parent.mkdir(parents=True, exist_ok=True)
        require_disk(self._pool.parent, 4 * math.prod(array.shape))
        with self._pool.open("ab") as pool:
            for start in range(0, len(array), step):
                with reading(file):
                    block = ArrayTokens(_channels_last(array[start : start + step], axis))
                with _naming(file):
                    pool.writelines(chunk.numpy().data for chunk in block.chunks())

    def __getstate__(self) -> dict[str, Any]:
        """Another process maps the files again."""
        return vars(self) | {"_parts": {}}

    def _part(self, owner: int) -> ArrayTokens:
        if owner not in self._parts:
            _allow_open_files(min(len(self.files), _MOST_MAPPED) + 256)
            if owner == _POOL:
                self._parts[owner] = ArrayTokens(np.memmap(self._pool, np.float32, "r").reshape(-1, self.width))
            else:
                array = read_array(file := self.files[owner], self._tensor, verify=False)
                self._parts[owner] = ArrayTokens(_channels_last(array, self._axis(array, file)))
        return self._parts[owner]

    def take(self, indices: Indices) -> Tensor:
        files = np.searchsorted(self.file_starts, indices, side="right") - 1
        owners, places = self._owners[files], indices + self._shifts[files]
        rows = torch.empty(len(indices), self.width)
        for owner in np.unique(owners).tolist():
            wanted = np.flatnonzero(owners == owner)
            with _naming(self.files[files[wanted[0]]]):
                rows[wanted] = self._part(owner).take(places[wanted])
        return rows

    @cached_property
    def fingerprint(self) -> str:
        """Reads every row, so it also finds a NaN and names its file."""
        return fingerprint_of(self)


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _channels_last(array: Array, axis: int) -> NDArray[Any] | Tensor:
    moved = array.movedim(axis, -1) if isinstance(array, Tensor) else np.moveaxis(array, axis, -1)
    return moved[None] if moved.ndim == 1 else moved


def _allow_open_files(count: int) -> None:
    """Each mapped file can cost a descriptor, and the usual soft limit is 256 or 1,024."""
    with suppress(ImportError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))
