"""Which of a picture's channels are shown as red, green and blue."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asae.errors import InputError

Channels = Sequence[int] | None


class ChannelsError(InputError):
    """Only the user can say which of a picture's channels to show."""


def check_channels(channels: Channels) -> list[int] | None:
    if channels is None:
        return None
    numbers = list(channels) if isinstance(channels, Iterable) else [channels]
    if not (1 <= len(numbers) <= 3 and all(isinstance(number, Integral) and number >= 0 for number in numbers)):
        raise InputError(f"channels={channels!r} must be one to three channel numbers, counted from 0.")
    return [int(number) for number in numbers]


def pick_channels(values: NDArray[Any], channels: Channels, path: Path | str) -> NDArray[Any]:
    """One channel is grey, and two are red and green. A grey picture has no choice to make."""
    if channels is None or values.ndim == 2:
        return values
    if max(channels) >= values.shape[2]:
        raise ChannelsError(f"{path} has {values.shape[2]} channels, so there is no channel {max(channels)}.")
    chosen = values[..., list(channels)]
    return chosen[..., 0] if len(channels) == 1 else np.pad(chosen, ((0, 0), (0, 0), (0, 3 - len(channels))))
