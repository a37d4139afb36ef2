"""Rows of activations, wherever they are kept, read in chunks or in shuffled batches."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asae.activations.moments import Moments
from asae.activations.shuffle import shuffled
from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.files import digest

Indices = NDArray[np.int64]
_STEPS_AHEAD = 32


class Tokens(ABC):
    """An (n_tokens, width) matrix of raw activations that is never loaded whole."""

    n_tokens: int
    width: int
    # Which model, layer and kind of token these are, when that is known.
    origin: dict[str, Any] | None = None

    @abstractmethod
    def take(self, indices: Indices) -> Tensor:
        """A fresh float32 copy of the given rows."""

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
    """Tokens after per-feature standardisation, on the device that computes with them."""

    def __init__(self, tokens: Tokens, device: torch.device) -> None:
        self.tokens = tokens
        self.device = device
        self.n_tokens, self.width = tokens.n_tokens, tokens.width
        self.mean, self.scale = tokens.moments.standardisation()
        self._mean = torch.from_numpy(self.mean).to(device)
        self._inverse_scale = torch.from_numpy(1 / self.scale).to(device)

    def take(self, indices: Indices) -> Tensor:
        return self.tokens.take(indices).to(self.device).sub_(self._mean).mul_(self._inverse_scale)

    def sample(self, size: int, seed: int) -> Tensor:
        """Distinct random tokens, the same on every rank."""
        return self.take(shuffled(0, min(size, self.n_tokens), self.n_tokens, seed))

    def batch(self, step: int, size: int, seed: int) -> Tensor:
        """This rank's share of a step's batch, drawn token by token from the whole set."""
        block, offset = divmod(step, _STEPS_AHEAD)
        planned = _planned_batches(block, size, self.n_tokens, seed)
        mine = planned[:, distributed.rank() :: distributed.world_size()]
        self.tokens.prefetch(mine[offset + 1])
        return self.take(mine[offset])

    def share(self, size: int, *, limit: int | None = None, seed: int = 0) -> Iterator[Tensor]:
        """This rank's chunks of one pass over all tokens, or over a random `limit` of them."""
        total = min(limit or self.n_tokens, self.n_tokens)
        for start in range(distributed.rank() * size, total, distributed.world_size() * size):
            stop = min(start + size, total)
            whole = total == self.n_tokens
            yield self.take(np.arange(start, stop) if whole else shuffled(start, stop, self.n_tokens, seed))


@lru_cache(maxsize=1)
def _planned_batches(block: int, size: int, n_tokens: int, seed: int) -> Indices:
    """The rows of several steps and the one after them; shuffling in bulk is much cheaper."""
    start = block * _STEPS_AHEAD * size
    return shuffled(start, start + (_STEPS_AHEAD + 1) * size, n_tokens, seed).reshape(-1, size)
