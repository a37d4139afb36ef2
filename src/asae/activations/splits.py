"""Divide activations into training and held-out parts without cutting through an image."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from asae.activations.array_shards import ArrayShards
from asae.activations.store import ActivationStore
from asae.activations.tokens import Indices, Tokens
from asae.errors import InputError
from asae.images.folder import split_images
from asae.runtime.files import digest


class Spans(Tokens):
    """Some runs of rows, one after another. Nothing is copied."""

    def __init__(self, tokens: Tokens, starts: ArrayLike, stops: ArrayLike) -> None:
        self.tokens, self.starts = tokens, np.asarray(starts)
        self._firsts = np.r_[0, (np.asarray(stops) - self.starts).cumsum()]
        self.n_tokens, self.width = int(self._firsts[-1]), tokens.width

    def take(self, indices: Indices) -> Tensor:
        spans = np.searchsorted(self._firsts, indices, side="right") - 1
        return self.tokens.take(indices - self._firsts[spans] + self.starts[spans])

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.tokens.fingerprint, self.starts.tolist(), self._firsts.tolist())


def split(data: ActivationStore | ArrayShards, held_out: float, *, halves: bool = False) -> tuple[list[Tokens], Tokens]:
    """The training tokens, whole or as two disjoint halves, and the held-out ones.

    There is no seed, so that all runs are scored alike.
    """
    parts: list[Tokens]
    if isinstance(data, ActivationStore):
        parts = [data.subset(images) for images in _split_images(len(data), held_out, halves)]
    elif (starts := data.image_starts) is not None:
        chosen = _split_images(len(starts) - 1, held_out, halves)
        parts = [Spans(data, starts[images], starts[images + 1]) for images in chosen]
    else:
        parts = [Spans(data, [start], [stop]) for start, stop in pairwise(_row_edges(data, held_out, halves))]
    return parts[:-1], parts[-1]


def _split_images(n_images: int, held_out: float, halves: bool) -> list[Indices]:
    train, test = split_images(n_images, held_out, seed=0)
    if not halves:
        return [train, test]
    if len(train) < 2:
        raise InputError(f"{n_images} images are too few for two halves and a held-out part.")
    order = np.random.default_rng(0).permutation(train)
    return [np.sort(order[::2]), np.sort(order[1::2]), test]


def _row_edges(data: ArrayShards, held_out: float, halves: bool) -> list[int]:
    """Neighbouring rows tend to come from one image or text, so the parts are runs of rows and not a scatter."""
    if data.n_tokens < 2 + halves:
        raise InputError(f"{data.n_tokens} rows are too few to train on some and hold out others.")
    cut = _cut(data, int(np.clip(round(data.n_tokens * (1 - held_out)), 1 + halves, data.n_tokens - 1)), data.n_tokens)
    return [0, _cut(data, cut // 2, cut), cut, data.n_tokens] if halves else [0, cut, data.n_tokens]


def _cut(data: ArrayShards, wanted: int, end: int) -> int:
    """A file may be an image, so the cut moves to a file's edge if that is near."""
    edge = int(data.file_starts[np.abs(data.file_starts - wanted).argmin()])
    return edge if abs(edge - wanted) <= min(wanted, end - wanted) / 2 else wanted
