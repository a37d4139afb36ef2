"""Activations that the user saved: one file, or a folder of them, read as one run of tokens."""

import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asae.activations.array_files import SUFFIXES, Array, read_array
from asae.activations.tokens import ArrayTokens, Indices, Tokens
from asae.errors import InputError
from asae.runtime.files import digest


def list_shards(folder: Path) -> list[Path]:
    """In the order of their numbers, so that part-2 comes before part-10."""
    files = [file for file in folder.iterdir() if file.suffix.lower() in SUFFIXES and not file.name.startswith(".")]
    return sorted(files, key=lambda file: (re.sub(r"\d+", lambda number: number[0].zfill(20), file.name), file.name))


class ArrayShards(Tokens):
    """`file_starts` and `image_starts` give each one's first row, and then the end. Plain rows have no images."""

    def __init__(self, source: Path, tensor: str | None = None, channel_axis: int | None = None) -> None:
        self._arguments = source.absolute(), tensor, channel_axis
        self.files = list_shards(source) if source.is_dir() else [source]
        _allow_open_files(len(self.files) + 256)
        arrays = [_channels_last(read_array(file, tensor), file, channel_axis) for file in self.files]
        for file, array in zip(self.files, arrays, strict=True):
            if (array.ndim, array.shape[-1]) != (arrays[0].ndim, arrays[0].shape[-1]):
                raise InputError(
                    f"{file} has shape {tuple(array.shape)} and {self.files[0]} has {tuple(arrays[0].shape)}, with "
                    "the channels last. Shards need the same number of axes and of channels."
                )
        self._parts = [ArrayTokens(array) for array in arrays]
        self.file_starts = np.cumsum([0, *(part.n_tokens for part in self._parts)])
        self.n_tokens, self.width = int(self.file_starts[-1]), self._parts[0].width
        self.image_starts: Indices | None = None
        if arrays[0].ndim > 2:
            counts = [len(array) for array in arrays]
            self.image_starts = np.r_[0, np.repeat(np.diff(self.file_starts) // counts, counts).cumsum()]

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process maps the files again."""
        return type(self), self._arguments

    def take(self, indices: Indices) -> Tensor:
        owners = np.searchsorted(self.file_starts, indices, side="right") - 1
        rows = torch.empty(len(indices), self.width)
        for owner in np.unique(owners):
            wanted = np.flatnonzero(owners == owner)
            rows[wanted] = self._parts[owner].take(indices[wanted] - self.file_starts[owner])
        return rows

    @cached_property
    def fingerprint(self) -> str:
        """Reads every row, so it also finds a NaN and names its file."""
        digests = []
        for file, part in zip(self.files, self._parts, strict=True):
            try:
                digests.append(part.fingerprint)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
        return digest(digests)


def _channels_last(array: Array, file: Path, axis: int | None) -> Array:
    shape = tuple(array.shape)
    if not 2 <= len(shape) <= 4 or 0 in shape:
        raise InputError(f"{file} has shape {shape}. Reshape it to (tokens, features) or (images, tokens, features).")
    if axis is None and len(shape) == 4:
        # A square grid gives the channels away, unless they are as many as its side.
        is_first, is_last = shape[2] == shape[3], shape[1] == shape[2]
        if is_first == is_last:
            raise InputError(
                f"{file} has shape {shape}, which does not show where the channels are. Give --channel-axis 1 for "
                "(images, channels, rows, columns), or 3 for (images, rows, columns, channels)."
            )
        axis = 1 if is_first else 3
    if axis is not None and not 0 < abs(axis) < len(shape):
        raise InputError(f"--channel-axis {axis} does not fit {file}, of shape {shape}. Give 1 to {len(shape) - 1}.")
    return array.movedim(axis or -1, -1) if isinstance(array, Tensor) else np.moveaxis(array, axis or -1, -1)


def _allow_open_files(count: int) -> None:
    """Each mapped file can cost a descriptor, and the usual soft limit is 256 or 1,024."""
    with suppress(ImportError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))
