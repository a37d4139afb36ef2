"""Pictures in figures, with or without a concept's heat map."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import NDArray
from PIL import Image


def overlay(picture: NDArray[np.uint8], heat: NDArray[np.floating]) -> NDArray[np.uint8]:
    """Dim the picture, and light it up where the concept fires. The tokens tile the whole picture."""
    height, width = picture.shape[:2]
    scaled = (heat / max(float(heat.max()), 1e-12)).astype(np.float32)
    level = np.asarray(Image.fromarray(scaled).resize((width, height), Image.Resampling.BILINEAR))
    glow = np.minimum(2.5 * level, 1)[..., None]
    tint = 255 * colormaps["inferno"](0.45 + 0.5 * level)[..., :3]
    dimmed = 0.6 * (0.5 * picture + 0.5 * picture.mean(axis=2, keepdims=True))
    return ((1 - glow) * dimmed + glow * (0.5 * picture + 0.5 * tint)).astype(np.uint8)


def show_picture(
    axes: Axes, picture: NDArray[np.uint8], heat: NDArray[np.floating] | None = None, frame: str | None = None
) -> None:
    axes.imshow(picture if heat is None else overlay(picture, heat))
    axes.set(xticks=[], yticks=[])
    axes.set_axis_on()
    for spine in axes.spines.values():
        spine.set(visible=frame is not None, color=frame, linewidth=1.5)


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
