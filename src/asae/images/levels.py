"""One scale for all of a folder's deep pictures, so that a dim picture stays dimmer than a bright one."""

import logging
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asae.errors import InputError
from asae.images import depth
from asae.images.channels import Channels
from asae.images.decode import UnreadableImageError, read_stored
from asae.runtime import distributed
from asae.runtime.files import readable

_LEFT_OUT = {
    "frames": "several frames, pages or slices. Only the first is read",
    "channels": "channels beyond red, green and blue. Those are left out, unless channels= (--channels) names them",
}
log = logging.getLogger("asae")


class _Range(NamedTuple):
    kind: str
    lowest: float
    bright: float  # unlike the peak, a few hot pixels don't move it
    peak: float


def _measure(path: Path, channels: Channels) -> tuple[_Range | None, str | None]:
    """The range of a deep picture, and what is left out of any picture."""
    try:
        _, values, _, left_out = read_stored(path, channels, only_deep=True)
    except UnreadableImageError:  # extraction reports it
        return None, None
    if values is None:
        return None, left_out
    bright = np.quantile(values[::3, ::3], 0.999)
    return _Range(depth.number_kind(values), float(values.min()), float(bright), float(values.max())), left_out


def check_white_level(white_level: float | None) -> None:
    is_number = isinstance(white_level, Real) and not isinstance(white_level, bool)
    if white_level is not None and not (is_number and 0 < white_level < math.inf):
        raise InputError(f"white_level={white_level!r} must be a positive number, such as 4095 for 12-bit pictures.")


def white_levels(
    folder: Path, paths: Sequence[str], white_level: float | None = None, channels: Channels = None
) -> dict[str, float]:
    """The value that shows as white, for "integer" and for "float" pictures. Empty if all have 8 bits.

    This is the one look at every picture, so it also says which of them hold more than is read.
    """
    mine = paths[distributed.rank() :: distributed.world_size()]
    ranges: list[_Range] = []
    partly_read: list[tuple[str, str]] = []
    with ThreadPoolExecutor(4) as pool:
        for block in (mine[start : start + 1024] for start in range(0, len(mine), 1024)):
            measured = list(pool.map(lambda path: _measure(folder / path, channels), block))
            ranges += [found for found, _ in measured if found]
            partly_read += [(path, part) for path, (_, part) in zip(block, measured, strict=True) if part]
    ranges, partly_read = distributed.gather(ranges), distributed.gather(partly_read)
    for part, advice in _LEFT_OUT.items():
        if (names := [path for path, own in partly_read if own == part]) and distributed.is_leader():
            log.warning("%d pictures, such as %s, hold %s.", len(names), readable(names[0]), advice)
    levels = {}
    for kind in sorted({found.kind for found in ranges}):
        alike = [found for found in ranges if found.kind == kind]
        levels[kind] = float(white_level or depth.natural_white(max(found.peak for found in alike), kind))
        if distributed.is_leader():
            _report(alike, levels[kind], chosen=white_level is not None)
    return levels


def _report(ranges: list[_Range], white: float, *, chosen: bool) -> None:
    lowest, peak = min(found.lowest for found in ranges), max(found.peak for found in ranges)
    message = (
        f"{len(ranges)} pictures have more than 8 bits, with values from {lowest:g} to {peak:g}. "
        f"0 is read as black and {white:g} as white."
    )
    if np.median([found.bright for found in ranges]) < white / 16:
        message += " That leaves most of them nearly black."
    if lowest < 0 or peak > white:
        message += " Values beyond those are cut off."
    # A guess is a warning, which the library shows unasked.
    advice = "" if chosen else " Set white_level (--white-level) for another scale."
    log.log(logging.INFO if chosen else logging.WARNING, "%s%s", message, advice)
