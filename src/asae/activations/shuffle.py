"""A shuffle that needs no memory and no state, however many tokens there are."""

import numpy as np
from numpy.typing import NDArray

_MIX = np.uint64(0x9E3779B97F4A7C15)


def shuffled(start: int, stop: int, n: int, seed: int) -> NDArray[np.int64]:
    """Places start..stop of an endless stream in which every n places are a new permutation of range(n)."""
    epochs = range(start // n, (stop - 1) // n + 1)
    spans = (np.arange(max(start - e * n, 0), min(stop - e * n, n), dtype=np.uint64) for e in epochs)
    return np.concatenate([_permute(span, n, seed, e) for span, e in zip(spans, epochs, strict=True)])


def _permute(places: NDArray[np.uint64], n: int, seed: int, epoch: int) -> NDArray[np.int64]:
    keys = np.random.SeedSequence([seed, epoch]).generate_state(4, np.uint64)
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
