"""Pictures in figures, with or without a concept's heat map."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from numpy.typing import NDArray
from PIL import Image, ImageEnhance, ImageOps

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


def tile_grid(panel: FigureBase, rows: Sequence[Sequence[NDArray[np.uint8]]], frame: str | None = None) -> Any:
    """Returns the axes. A row that is shorter than the others ends in a gap."""
    axes = panel.subplots(len(rows), max(1, *map(len, rows)), squeeze=False)
    for (row, column), axis in np.ndenumerate(axes):
        axis.set_axis_off()
        if column < len(rows[row]):
            show_picture(axis, rows[row][column], frame=frame)
    return axes


def save_gallery(figure: Figure, folder: Path, name: str, credit: str = "") -> None:
    figure.text(0.005, -0.01, textwrap.fill(credit, int(figure.get_figwidth() * 23)), fontsize=6, color="0.4", va="top")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=200, bbox_inches="tight")


def show_gallery(folder: Path, name: str) -> Any:
    """For a notebook: a small copy of the saved file."""
    from IPython import display

    if not (file := folder / f"{name}.png").exists():
        return display.Markdown("*These results have no such picture. A full run draws it.*")
    ImageOps.contain(Image.open(file).convert("RGB"), (900, 1400)).save(small := io.BytesIO(), "JPEG", quality=80)
    return display.Image(small.getvalue())
