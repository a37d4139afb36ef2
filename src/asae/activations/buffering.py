"""Reading tokens that may outgrow memory: blocks of rows go to a buffer, from which the steps take theirs."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from asae.activations.shuffle import Indices
from asae.runtime.feeding import read_ahead

# These are fixed, so that a fit draws the same batches on any machine.
LARGE = 1 << 31  # numbers, beyond which a set is shuffled in blocks
BUFFER = 1 << 29  # numbers. One buffer is filled while another is used.
BLOCK_ROWS = 32  # longer blocks put too few images in a buffer, which costs R² and stability
_COPIED_ROWS = 2048


def buffer_rows(n_tokens: int, width: int) -> int | None:
    """None for a set that is small enough to read at random."""
    return BUFFER // width if n_tokens * width > LARGE else None


def buffered(
    take: Callable[[Indices], Tensor], prefetch: Callable[[Indices], None], draws: Iterator[Indices], size: int
) -> Iterator[Tensor]:
    """`map(take, draws)`. Up to `size` rows are taken at once, in stored order, by a thread that runs ahead."""
    spare: deque[Tensor] = deque()  # fresh memory costs more than the reading

    def groups() -> Iterator[list[Indices]]:
        for first in draws:
            yield [first, *islice(draws, max(size // max(len(first), 1) - 1, 0))]

    def fill(group: list[Indices]) -> tuple[Tensor, Sequence[Tensor]]:
        rows, places = np.unique(np.concatenate(group), return_inverse=True)
        prefetch(rows)
        like = take(np.arange(1))
        buffer = spare.pop() if spare else like.new_empty(max(size, len(group[0])), like.shape[1])
        for start in range(0, len(rows), _COPIED_ROWS):
            part = take(rows[start : start + _COPIED_ROWS])
            buffer[start : start + len(part)] = part
        return buffer, torch.from_numpy(places).split(list(map(len, group)))

    for buffer, places in read_ahead(fill, groups(), ahead=1):
        yield from (buffer.index_select(0, own) for own in places)
        spare.append(buffer)
