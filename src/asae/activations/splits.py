"""Divide activations into training and held-out parts without cutting through an image."""

import hashlib
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from asae.activations.array_shards import ArrayShards
from asae.activations.store import ActivationStore
from asae.activations.tokens import Indices, Tokens
from asae.errors import InputError
from asae.images.copies import keeping_copies, originals, warn_of_copies
from asae.images.folder import split_images
from asae.runtime.files import digest


class Spans(Tokens):
    """Some runs of rows, one after another. Nothing is copied."""

    def __init__(self, tokens: Tokens, starts: ArrayLike, stops: ArrayLike) -> None:
        self.tokens, self.starts = tokens, np.asarray(starts)
        self._firsts = np.r_[0, (np.asarray(stops) - self.starts).cumsum()]
        self.n_tokens, self.width = int(self._firsts[-1]), tokens.width
        self.is_by_image = tokens.is_by_image

    def take(self, indices: Indices) -> Tensor:
        spans = np.searchsorted(self._firsts, indices, side="right") - 1
        return self.tokens.take(indices - self._firsts[spans] + self.starts[spans])

    @cached_property
    def fingerprint(self) -> str:
        edges = np.r_[self.starts, self._firsts]
        return digest(self.tokens.fingerprint, hashlib.sha256(edges.tobytes()).hexdigest())


def split(data: ActivationStore | ArrayShards, held_out: float, *, halves: bool = False) -> tuple[list[Tokens], Tokens]:
    """The training tokens, whole or as two disjoint halves, and the held-out ones.

    There is no seed, so that all runs are scored alike. Identical copies stay on one side.
    """
    parts: list[Tokens]
    if isinstance(data, ActivationStore):
        warn_of_copies(data.first_copies)
        parts = [data.subset(images) for images in _split_images(data.first_copies, held_out, halves)]
    else:
        starts = data.image_starts
        are_rows, hashes = len(starts) > data.n_tokens, _hashes(data, starts)
        # Single rows are taken in the order of their content, so that a fit is the same however they were sorted.
        order = np.argsort(hashes, kind="stable") if are_rows else np.arange(len(hashes))
        warn_of_copies(first_copies := originals(hashes[order]), "rows" if are_rows else "images")
        chosen = [order[images] for images in _split_images(first_copies, held_out, halves)]
        parts = [Spans(data, starts[images], starts[images + 1]) for images in chosen]
    return parts[:-1], parts[-1]


def held_out_images(store: ActivationStore, held_out: float) -> Tokens:
    """The part that `split` holds out, or all of a store that has one picture."""
    return store.subset(_split_images(store.first_copies, held_out, False)[-1]) if store.first_copies.any() else store


def _split_images(first_copies: Indices, held_out: float, halves: bool) -> list[Indices]:
    def divide(distinct: Indices) -> list[Indices]:
        train, test = (distinct[part] for part in split_images(len(distinct), held_out, seed=0))
        if not halves:
            return [train, test]
        if len(train) < 2:
            raise InputError(f"{len(distinct)} different images are too few for two halves and a held-out part.")
        order = np.random.default_rng(0).permutation(train)
        return [order[::2], order[1::2], test]

    return keeping_copies(first_copies, divide)


def _hashes(data: Tokens, starts: Indices) -> NDArray[np.uint64]:
    """One for each group of rows. The sums wrap around, and a row's sum is mixed before it joins its group's."""
    factors = np.random.default_rng(0).integers(2**64, size=data.width, dtype=np.uint64) | np.uint64(1)
    hashes, first = np.zeros(len(starts) - 1, np.uint64), 0
    for chunk in data.chunks():
        rows = chunk.numpy().view(np.uint32).astype(np.uint64) @ factors
        groups = np.searchsorted(starts, np.arange(first, first := first + len(rows)), side="right") - 1
        np.add.at(hashes, groups, (rows ^ rows >> np.uint64(31)) * factors[0])
    return hashes
