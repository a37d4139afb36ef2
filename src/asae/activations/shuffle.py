"""A shuffle that needs no memory and no state, however many tokens there are."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from asae.images.copies import Indices

_MIX = np.uint64(0x9E3779B97F4A7C15)


def shuffled(start: int, stop: int, n: int, seed: int) -> Indices:
    """Places start..stop of an endless stream in which every n places are a new permutation of range(n)."""
    return np.concatenate([_permute(span, n, seed, epoch) for epoch, span in _divided(start, stop, n)])


def shuffled_in_blocks(start: int, stop: int, n: int, seed: int, block: int, window: int) -> Indices:
    """Such a stream, whose every `window` places or fewer mix the rows of some random blocks of `block` rows."""
    window, n_blocks, parts = math.ceil(n / math.ceil(n / window)), n // block, []
    for epoch, span in _divided(start, stop, n):
        for index, places in _divided(int(span[0]), int(span[-1]) + 1, window):
            first = index * window
            blocks, rows = np.divmod(first + _permute(places, min(window, n - first), seed, epoch, index + 1), block)
            # The rows that fill no block stay at the end.
            wanted = np.arange(first // block, min((first + window) // block + 1, n_blocks), dtype=np.uint64)
            moved = np.append(_permute(wanted, n_blocks, seed, epoch), n_blocks)
            parts.append(moved[blocks - first // block] * block + rows)
    return np.concatenate(parts)


def _divided(start: int, stop: int, size: int) -> Iterator[tuple[int, NDArray[np.uint64]]]:
    """Each stretch of `size` places that start..stop touches, and the places within it."""
    for index in range(start // size, (stop - 1) // size + 1):
        yield index, np.arange(max(start - index * size, 0), min(stop - index * size, size), dtype=np.uint64)


def _permute(places: NDArray[np.uint64], n: int, *seeds: int) -> Indices:
    keys = np.random.SeedSequence(seeds).generate_state(4, np.uint64)
    bits = max((n - 1).bit_length(), 2)
    places = _feistel(places, bits, keys)
    # The cipher permutes a power of two; applying it again to what falls outside permutes range(n).
    outside = np.flatnonzero(places >= n)
    while len(outside):
        places[outside] = _feistel(places[outside], bits, keys)
        outside = outside[places[outside] >= n]
    return places.astype(np.int64)


def _feistel(values: NDArray[np.uint64], bits: int, keys: NDArray[np.uint32 | np.uint64]) -> NDArray[np.uint64]:
    low_bits, high_bits = bits // 2, bits - bits // 2
    for key in keys:
        low = values & np.uint64((1 << low_bits) - 1)
        noise = (low + key) * _MIX
        noise = ((noise ^ (noise >> np.uint64(32))) * _MIX) >> np.uint64(64 - high_bits)
        values = (low << np.uint64(high_bits)) | ((values >> np.uint64(low_bits)) ^ noise)
    return values
