"""Pictures in figures, with or without a concept's heat map."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from PIL import Image

OUTLINED_ABOVE = 0.4  # of the peak
_LINE = (230, 0, 160)


def overlay(picture: NDArray[np.uint8], heat: NDArray[np.floating], peak: float | None = None) -> NDArray[np.uint8]:
    """Outline where the concept fires, leave the picture as it is there, and let it fade elsewhere.

    The tokens tile the whole picture. `peak` is the strength to compare with: by default the map's own largest.
    """
    height, width = picture.shape[:2]
    scaled = (heat / max(peak or float(heat.max()), 1e-12)).astype(np.float32)
    level = np.asarray(Image.fromarray(scaled).resize((width, height), Image.Resampling.BICUBIC))
    faded = 0.45 * (0.3 * picture + 0.7 * picture.mean(axis=2, keepdims=True)) + 0.55 * 235
    kept = (level / OUTLINED_ABOVE).clip(0, 1)[..., None] ** 2
    shown = kept * picture + (1 - kept) * faded
    pixels_from_outline = np.abs(level - OUTLINED_ABOVE) / np.hypot(*np.gradient(level)).clip(min=1e-6)
    # The white casing keeps the line visible on its own colour.
    for shade, half_width in (((255, 255, 255), width / 70), (_LINE, width / 130)):
        cover = (half_width + 0.5 - pixels_from_outline).clip(0, 1)[..., None]
        shown = cover * shade + (1 - cover) * shown
    return np.rint(shown).astype(np.uint8)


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
