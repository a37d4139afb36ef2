"""Rows of activations, wherever they are kept, read in chunks or in shuffled batches."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asae.activations import buffering
from asae.activations.moments import Moments
from asae.activations.shuffle import shuffled, shuffled_in_blocks
from asae.errors import InputError
from asae.images.copies import Indices
from asae.runtime import distributed
from asae.runtime.devices import spare_table
from asae.runtime.feeding import pinned, read_ahead, upload
from asae.runtime.files import digest

_ROWS_AHEAD = 1 << 15
_UPLOADED_ROWS = 1 << 13


class Tokens(ABC):
    """An (n_tokens, width) matrix of raw activations that is never loaded whole."""

    n_tokens: int
    width: int
    # Which model, layer and kind of token these are, when that is known.
    origin: dict[str, Any] | None = None
    # Whether neighbouring rows are known to be parts of one image or text.
    is_by_image: bool = False

    @abstractmethod
    def take(self, indices: Indices) -> Tensor:
        """A fresh float32 copy of the given rows."""

    def take_as_stored(self, indices: Indices) -> Tensor:
        """The same rows, in a narrower type if they are kept in one."""
        return self.take(indices)

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """Changes whenever the content does."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_tokens, self.width

    def prefetch(self, indices: Indices) -> None:  # noqa: B027
        """A hint that these rows will be taken next."""

    def chunks(self, size: int = 4096) -> Iterator[Tensor]:
        for start in range(0, self.n_tokens, size):
            yield self.take(np.arange(start, min(start + size, self.n_tokens)))

    @cached_property
    def moments(self) -> Moments:
        return sum(map(Moments.of, self.chunks(1024)), Moments.empty(self.width))


class ArrayTokens(Tokens):
    """An array whose last axis is the features. The axes before it are read in order, as rows, with no copy."""

    def __init__(self, array: NDArray[Any] | Tensor) -> None:
        self.array = array
        self.n_tokens, self.width = math.prod(array.shape[:-1]), array.shape[-1]
        self.is_by_image = self.n_tokens > len(array)

    def take(self, indices: Indices) -> Tensor:
        places = np.unravel_index(indices, self.array.shape[:-1]) if self.array.ndim > 2 else (indices,)
        if isinstance(self.array, Tensor):
            rows = self.array.detach()[tuple(map(torch.tensor, places))].cpu().float()
        else:
            with np.errstate(over="ignore"):
                rows = torch.from_numpy(np.ascontiguousarray(self.array[places], dtype=np.float32))
        if not rows.sum().isfinite() and not rows.isfinite().all():
            first = indices[int((~rows.isfinite()).any(dim=1).nonzero()[0])]
            raise InputError(f"The activations contain NaN or infinity (as float32), for one in row {first}.")
        return rows

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint_of(self)


def fingerprint_of(tokens: Tokens) -> str:
    sha = hashlib.sha256()
    for chunk in tokens.chunks():
        sha.update(chunk.numpy().data)
    return digest(tokens.width, sha.hexdigest())


class Standardised:
    """Tokens less a mean and over a scale, each "feature"'s own or a "global" one, on the device that uses them."""

    def __init__(self, tokens: Tokens, device: torch.device, kind: str = "feature") -> None:
        self.tokens, self.device, self.kind = tokens, device, kind
        self.n_tokens, self.width = tokens.n_tokens, tokens.width
        self.mean, self.scale = (tokens.moments.pooled() if kind == "global" else tokens.moments).standardisation()
        self._buffer_rows = buffering.buffer_rows(*tokens.shape)
        self._mean = torch.from_numpy(self.mean).to(device)
        self._inverse_scale = torch.from_numpy(1 / self.scale).to(device)

    @cached_property
    def _resident(self) -> Tensor | None:
        """All the raw tokens on the device, if it has room to spare."""
        first = self.tokens.take_as_stored(np.arange(1))
        if (resident := spare_table(self.n_tokens, self.width, first.dtype, self.device)) is None:
            return None
        starts = range(0, self.n_tokens, _UPLOADED_ROWS)
        chunks = read_ahead(lambda start: self._read(self._span(start, _UPLOADED_ROWS, self.n_tokens)), starts)
        for start, chunk in zip(starts, chunks, strict=True):
            resident[start : start + len(chunk)] = upload(chunk, self.device)
        return resident

    @staticmethod
    def _span(start: int, size: int, end: int) -> Indices:
        return np.arange(start, min(start + size, end))

    def _read(self, indices: Indices) -> Tensor:
        return pinned(self.tokens.take_as_stored(indices), self.device)

    def _standardise(self, raw: Tensor) -> Tensor:
        if raw.is_cpu and raw.dtype != torch.float32:  # NumPy asks for huge pages, which a large batch fills sooner
            raw = torch.from_numpy(np.empty(raw.shape, np.float32)).copy_(raw)
        return raw.float().sub_(self._mean).mul_(self._inverse_scale)

    def take(self, indices: Indices) -> Tensor:
        return self._standardise(self.tokens.take_as_stored(indices).to(self.device))

    def take_each(self, draws: Iterator[Indices]) -> Iterator[Tensor]:
        """`take` of each draw, read ahead where that gains anything."""
        if self.device.type != "cpu" and (resident := self._resident) is not None:
            places = read_ahead(lambda rows: pinned(torch.tensor(rows), self.device), draws)
            return (self._standardise(resident.index_select(0, upload(rows, self.device))) for rows in places)
        raws: Iterator[Tensor] = map(self.tokens.take_as_stored, draws)
        if self._buffer_rows:
            raws = buffering.buffered(self.tokens.take_as_stored, self.tokens.prefetch, draws, self._buffer_rows)
        if self.device.type == "cpu":
            return map(self._standardise, raws)
        pin = partial(pinned, device=self.device)
        chunks = read_ahead(pin, raws) if self._buffer_rows else read_ahead(self._read, draws)
        return (self._standardise(upload(chunk, self.device)) for chunk in chunks)

    def sample(self, size: int, seed: int) -> Tensor:
        """Distinct random tokens, the same on every rank."""
        return self.take(shuffled(0, min(size, self.n_tokens), self.n_tokens, seed))

    def draws(self, steps: range, size: int, seed: int) -> Iterator[Indices]:
        """The rows of each step's batch. They depend on nothing but the step, so a resumed fit gets the same."""
        n_planned = max(_ROWS_AHEAD // size, 1)

        @lru_cache(maxsize=1)
        def planned(part: int) -> Indices:
            """Shuffling the rows of several steps at once is much cheaper."""
            stream = part * n_planned * size, (part + 1) * n_planned * size, self.n_tokens, seed
            if self._buffer_rows:
                return shuffled_in_blocks(*stream, buffering.BLOCK_ROWS, self._buffer_rows).reshape(-1, size)
            return shuffled(*stream).reshape(-1, size)

        return (planned(step // n_planned)[step % n_planned] for step in steps)

    def batches(self, steps: range, size: int, seed: int) -> Iterator[Tensor]:
        """This rank's share of each step's batch."""
        share = slice(distributed.rank(), None, distributed.world_size())
        return self.take_each(rows[share] for rows in self.draws(steps, size, seed))

    def batch(self, step: int, size: int, seed: int) -> Tensor:
        return next(self.batches(range(step, step + 1), size, seed))

    def share(self, size: int, *, limit: int | None = None, seed: int = 0) -> Iterator[Tensor]:
        """This rank's chunks of one pass over all tokens, or over a random `limit` of them."""
        total = min(limit or self.n_tokens, self.n_tokens)

        def draw(start: int) -> Indices:
            if total == self.n_tokens:
                return self._span(start, size, total)
            return shuffled(start, min(start + size, total), self.n_tokens, seed)

        return self.take_each(map(draw, range(distributed.rank() * size, total, distributed.world_size() * size)))
