"""Which rows of a plain matrix belong together, so that a split never cuts through an image.

Neighbouring rows resemble each other both when they are one image's tokens, and when each is an image and they are
sorted by class. Within a class the order is arbitrary, so the mean cosine falls on a straight line with the distance
between two rows, as more pairs span two classes. For tokens it bends, and on a grid it rises again at the patch below.
"""

import logging
import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from asae.activations.tokens import Indices, Tokens

_EXAMINED_ROWS, _LONGEST_IMAGE = 50_000, 8192
_WIDEST_GRID, _MOST_EXTRA_TOKENS = 64, 16  # CLS and registers
_ALIKE, _BENT = 0.05, 0.02  # in cosine
_FEWEST_FILES, _FEWEST_UNLIKE_FILES, _FEWEST_RUNS = 3, 10, 30
log = logging.getLogger("asae")


class _Likeness(NamedTuple):
    next_row: NDArray[np.float32]  # each row's cosine with the one after it
    are_alike: bool
    are_tokens: bool = False
    side: int | None = None  # of their grid


def group_rows(data: Tokens, file_starts: Indices) -> Indices:
    """The first row of each group, and then the end. Says what it assumed, wherever that matters."""
    likeness, n_files = _likeness(data), len(file_starts) - 1
    length = _image_length(data.n_tokens, likeness)
    if length:
        starts, reading = np.arange(0, data.n_tokens + 1, length), f"images of {length} rows each"
    elif n_files >= _FEWEST_FILES and (
        _breaks_at(file_starts[1:-1], data, likeness) if likeness.are_alike else n_files >= _FEWEST_UNLIKE_FILES
    ):
        starts, reading = file_starts, "one image or slide a file"
    elif likeness.are_tokens:
        length = max(min(_LONGEST_IMAGE, data.n_tokens // _FEWEST_RUNS), 1)
        starts = np.r_[np.arange(0, data.n_tokens, length), data.n_tokens]
        reading = f"tokens, whose images or texts could not be told apart, so runs of {length} rows stay together"
    else:
        starts, reading = np.arange(data.n_tokens + 1), "one image each, sorted by kind" if likeness.are_alike else ""
    if reading:
        log.warning("The rows are read as %s. If that is wrong, give --rows-per-image.", reading)
    return starts


def rows_are_tokens(data: Tokens) -> bool:
    """Whether neighbouring rows are parts of one image or text, rather than whole images or in no order."""
    return _likeness(data).are_tokens


def _directions(data: Tokens, rows: Indices) -> torch.Tensor:
    mean, scale = map(torch.from_numpy, data.moments.standardisation())
    return F.normalize((data.take(rows) - mean) / scale)


def _likeness(data: Tokens) -> _Likeness:
    count = min(data.n_tokens, _EXAMINED_ROWS)
    if (farthest := min(_WIDEST_GRID, count // 4)) < 3:
        return _Likeness(np.zeros(0, np.float32), False)
    parts = []
    for start in range(0, count - farthest, 1024):
        rows = _directions(data, np.arange(start, min(start + 1024 + farthest, count)))
        pairs = rows[:-farthest] @ rows.T
        parts.append(torch.stack([pairs.diagonal(distance) for distance in range(1, farthest + 1)]))
    cosines = torch.cat(parts, dim=1).numpy()  # [i] has each row's cosine with the one i + 1 further on
    if not _is_clear(cosines[0], _ALIKE):
        return _Likeness(cosines[0], False)
    means = cosines.mean(axis=1)
    risen = [i for i in range(2, farthest) if _is_clear(cosines[i] - cosines[means[:i].argmin()], _BENT)]
    side = next((i + 1 for i in risen if means[i] >= means[i : i + 2].max()), None)  # the first peak
    bend = cosines[0] - 2 * cosines[1] + cosines[2]
    return _Likeness(cosines[0], True, bool(side) or _is_clear(bend, _BENT) or _is_clear(-bend, _BENT), side)


def _is_clear(values: NDArray[np.float32], least: float) -> bool:
    """Whether their mean is above `least`, and above zero beyond chance."""
    return bool(values.mean() > max(least, 5 * values.std() / math.sqrt(len(values))))


def _image_length(n_rows: int, likeness: _Likeness) -> int | None:
    """The number of rows after which the resemblance always breaks, if those look like an image's tokens."""
    cosines, side = likeness.next_row, likeness.side
    # A whole row more would break at the grid's own edge.
    lengths = range(side**2, side**2 + min(side, _MOST_EXTRA_TOKENS + 1)) if side else range(2, _LONGEST_IMAGE + 1)
    edges = {n: cosines[n - 1 :: n] for n in lengths if n_rows % n == 0 and n <= len(cosines) // 2}
    if not (likeness.are_alike and edges):
        return None
    if side:
        return min(edges, key=lambda length: edges[length].mean())
    lowest = min(own.mean() + 4 * max(own.std(), 2 * cosines.std()) / math.sqrt(len(own)) for own in edges.values())
    # The shortest that, within chance, breaks as well as any. Its multiples do so too.
    best = next(length for length, own in edges.items() if own.mean() <= lowest)
    # Classes of equal size break evenly too, but their size is seldom a square, unless it is a round one.
    is_square = math.isqrt(best) ** 2 == best and best % 25 != 0
    return best if edges[best].mean() < cosines.mean() / 2 and (likeness.are_tokens or is_square) else None


def _breaks_at(edges: Indices, data: Tokens, likeness: _Likeness) -> bool:
    across = (_directions(data, edges[:4096] - 1) * _directions(data, edges[:4096])).sum(dim=1)
    return float(across.mean()) < 0.75 * likeness.next_row.mean()
