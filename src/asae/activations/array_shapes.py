"""What a saved array's shape says about its channels and its images."""

import logging
import math
from pathlib import Path

import numpy as np

from asae.activations.tokens import Indices
from asae.errors import InputError

Shape = tuple[int, ...]
IF_ONE_IMAGE = "If each file is one image with its channels first, give --channel-axis 0."
log = logging.getLogger("asae")


def channel_axis_of(shape: Shape, file: Path, axis: int | None, n_files: int) -> int:
    """Counted from 0. `axis` is what the user gave."""
    if not (1 if n_files > 1 else 2) <= len(shape) <= 4 or 0 in shape:
        raise InputError(f"{file} has shape {shape}. Reshape it to (tokens, features) or (images, tokens, features).")
    if axis is None and len(shape) == 4:
        # A square grid gives the channels away, unless they are as many as its side.
        is_first, is_last = shape[2] == shape[3], shape[1] == shape[2]
        if is_first == is_last:
            raise InputError(
                f"{file} has shape {shape}, which does not show where the channels are. Give --channel-axis 1 for "
                "(images, channels, rows, columns), or 3 for (images, rows, columns, channels)."
            )
        return 1 if is_first else 3
    if axis is None and len(shape) == 3 and n_files > 1 and shape[1] == shape[2]:
        raise InputError(
            f"{file} has shape {shape}, which does not show where the channels are. Give --channel-axis 0 for "
            "one image's (channels, rows, columns), or 2 for (images, tokens, features)."
        )
    lowest = int(len(shape) == 4)
    if axis is not None and not (-len(shape) <= axis < len(shape) and axis % len(shape) >= lowest):
        raise InputError(
            f"--channel-axis {axis} does not fit {file}, of shape {shape}. Give {lowest} to {len(shape) - 1}."
        )
    return (-1 if axis is None else axis) % len(shape)


def image_starts(shapes: list[Shape], axis: int | None, rows_per_image: int | str | None) -> Indices:
    """Each image's first row, and then the end, for files of these shapes with the channels last."""
    first, counts = shapes[0], np.array([math.prod(shape[:-1]) for shape in shapes])
    n_rows = int(counts.sum())
    if isinstance(rows_per_image, int):
        if rows_per_image < 1 or n_rows % rows_per_image:
            raise InputError(f"--rows-per-image {rows_per_image} does not divide the {n_rows} rows.")
        return np.arange(0, n_rows + 1, rows_per_image)
    # Files that may each be one image's square grid stay whole, which is safe under either reading.
    is_grid = len(shapes) > 2 and all(len(shape) == 3 and shape[0] == shape[1] for shape in shapes)
    if (
        rows_per_image == "file"
        or len(first) == 1
        or is_grid
        or (axis in (0, -len(first)) and (len(first) == 3 or len(shapes) > 1))
    ):
        return np.r_[0, counts.cumsum()]
    if len(first) == 2:
        raise InputError(
            f"Plain rows, of shape {first}, do not say which of them share an image, and a split must not cut through "
            "one. Give --rows-per-image N; or 1 if each row is an image; or `file` if each file is one image or text."
        )
    if axis is None and len(shapes) > 1 and len(first) == 3 and max(first[1:]) < min(first[0], 65):
        log.warning("%s is read as (images, tokens, features). %s", first, IF_ONE_IMAGE)
    images = [shape[0] for shape in shapes]
    return np.r_[0, np.repeat(counts // images, images).cumsum()]
