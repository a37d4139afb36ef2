"""Pictures with more than 8 bits a channel: their stored values, and the value that shows as white."""

import re
import sys
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, ImageOps

_DEEP_COLOUR = re.compile(r"(RGB[AX]?|LA);16([BLN])")
_SENSOR_BITS = (8, 10, 12, 14, 16, 20, 24, 32)


def is_deep(image: ImageFile.ImageFile) -> bool:
    """Decided from the header of a picture that is not loaded yet."""
    return image.mode[0] in "IF" or bool(_DEEP_COLOUR.fullmatch(_raw_mode(image)))


def _raw_mode(image: ImageFile.ImageFile) -> str:
    arguments = image.tile[0].args if image.tile else None
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def deep_values(image: ImageFile.ImageFile, file: IO[bytes]) -> tuple[NDArray[Any], NDArray[np.uint8] | None]:
    """The upright values of a deep picture, and its 8-bit opacity if it has one."""
    if image.mode[0] in "IF":
        return grey_values(image), None
    values = _both_bytes(image, file)
    return values[..., :3], (values[..., 3] >> 8).astype(np.uint8) if image.mode == "RGBA" else None


def grey_values(image: Image.Image) -> NDArray[Any]:
    return np.nan_to_num(_upright(image), posinf=0, neginf=0)


def _upright(image: Image.Image) -> NDArray[Any]:
    image.load()
    return np.asarray(ImageOps.exif_transpose(image))


def _both_bytes(image: ImageFile.ImageFile, file: IO[bytes]) -> NDArray[np.uint16]:
    """Pillow keeps each colour's high byte. Told that the byte order is the other one, it keeps the low byte."""
    bands, order = _raw_mode(image).split(";16")
    is_little = order == "L" or (order == "N" and sys.byteorder == "little")
    # Grey and opacity fill four bytes, which can be read as they lie.
    swapped = "RGBA" if bands == "LA" else f"{bands};16{'B' if is_little else 'L'}"
    file.seek(0)
    with Image.open(file) as again:
        again.tile = [
            tile._replace(args=(swapped, *tile.args[1:]) if isinstance(tile.args, tuple) else swapped)
            for tile in again.tile
        ]
        low = _upright(again)
    return _upright(image).astype(np.uint16) << 8 | (low[..., [1, 1, 1, 3]] if bands == "LA" else low)


def number_kind(values: NDArray[Any]) -> str:
    return "float" if values.dtype.kind == "f" else "integer"


def natural_white(peak: float, kind: str) -> float:
    """The top of the narrowest usual range that holds `peak`: 1 for fractions, else 8, 10, 12… bits."""
    if kind == "float" and peak < 16:
        return max(peak, 1.0)
    return next((2**bits - 1 for bits in _SENSOR_BITS if peak < 2**bits), peak)


def eight_bit(values: NDArray[Any], white: float) -> NDArray[np.uint8]:
    # Counts lose their low bits, which undoes every usual way of widening 8 bits. Fractions are rounded.
    scaled = values * np.float64(256 / (white + 1)) if white >= 255 else np.rint(values * np.float64(255 / white))
    return scaled.clip(0, 255).astype(np.uint8)
