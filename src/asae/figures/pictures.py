"""Pictures in figures, with or without a concept's heat map."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import NDArray
from PIL import Image, ImageEnhance

_CLEAR_BELOW, _SOLID_ABOVE, _MOST_OPACITY = 0.15, 0.5, 0.55  # the first two are shares of the peak
SATURATION = 0.3  # of the picture, so that its own reds and blues are not taken for the map's


def heat_colours() -> NDArray[np.uint8]:
    """RGBA for 256 strengths, from silent to the peak: clear, then blue through green and yellow to red."""
    levels = np.linspace(0, 1, 256)
    colours = colormaps["turbo"](0.92 * levels)
    colours[:, 3] = np.interp(levels, [_CLEAR_BELOW, _SOLID_ABOVE], [0, _MOST_OPACITY])
    return np.rint(255 * colours).astype(np.uint8)


def overlay(picture: NDArray[np.uint8], heat: NDArray[np.floating], peak: float | None = None) -> NDArray[np.uint8]:
    """Colour the picture where the concept fires.

    The tokens tile the whole picture. `peak` is the strength to compare with: by default the map's own largest.
    """
    scaled = Image.fromarray((heat / max(peak or float(heat.max()), 1e-12)).astype(np.float32))
    levels = np.asarray(scaled.resize(picture.shape[1::-1], Image.Resampling.BICUBIC)).clip(0, 1)
    muted = ImageEnhance.Color(Image.fromarray(picture)).enhance(SATURATION)
    layer = Image.fromarray(heat_colours()[np.rint(255 * levels).astype(np.uint8)])
    return np.asarray(Image.alpha_composite(muted.convert("RGBA"), layer).convert("RGB"))


def show_picture(
    axes: Axes,
    picture: NDArray[np.uint8],
    heat: NDArray[np.floating] | None = None,
    frame: str | None = None,
    peak: float | None = None,
) -> None:
    axes.imshow(picture if heat is None else overlay(picture, heat, peak))
    axes.set(xticks=[], yticks=[])
    axes.set_axis_on()
    for spine in axes.spines.values():
        spine.set(visible=frame is not None, color=frame, linewidth=1.5)


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
