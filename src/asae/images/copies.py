"""Split images so that identical copies stay on one side."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]


def originals(identities: Sequence[Any] | NDArray[Any]) -> Indices:
    """For each image, the first one with the same identity."""
    _, firsts, owners = np.unique(np.asarray(identities), return_index=True, return_inverse=True)
    return firsts[owners]


def warn_of_copies(first_copies: Indices, unit: str = "images") -> None:
    if count := int((first_copies != np.arange(len(first_copies))).sum()):
        message = "%d of %d %s are identical copies of others. Each stays on the same side of a split as its original."
        logging.getLogger("asae").warning(message, count, len(first_copies), unit)


def keeping_copies(first_copies: Indices, divide: Callable[[Indices], Sequence[Indices]]) -> list[Indices]:
    """`divide` gets the distinct images, and returns parts of them. Every copy joins its original's part."""
    return [np.flatnonzero(np.isin(first_copies, part)) for part in divide(np.unique(first_copies))]
