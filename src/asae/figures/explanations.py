"""Pictures under heat maps: several concepts in one picture, or one concept in several."""

from collections.abc import Mapping, Sequence
from textwrap import wrap
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from asae.figures.pictures import overlay, shorten, show_picture

_PANEL_INCHES, _EXAMPLE_INCHES, _LINE_INCHES = 1.6, 1.25, 0.14


class Example(NamedTuple):
    caption: str
    picture: NDArray[np.uint8]
    heat: NDArray[np.float32]


class Row(NamedTuple):
    title: str
    picture: NDArray[np.uint8]
    panels: Sequence[tuple[str, NDArray[np.float32]]]  # a title and a heat map
    examples: Sequence[Sequence[Example]] = ()  # for each panel, up to four other pictures


def draw_rows(rows: Sequence[Row]) -> Figure:
    """Laid out in inches, because automatic layouts let the titles of square pictures run off the page."""
    titles = [[_wrapped(row.title, 22, 2), *(_shortened(title, 24) for title, _ in row.panels)] for row in rows]
    headroom = [0.15 + _LINE_INCHES * max(title.count("\n") + 1 for title in row) for row in titles]
    width = max(_PANEL_INCHES * max(map(len, titles)), 4.8)
    top = height = sum(headroom) + _PANEL_INCHES * sum(1 + any(row.examples) for row in rows) + 0.25
    figure = plt.figure(figsize=(width, height), layout="none")

    def panel(column: int, bottom: float) -> Axes:
        side = 0.94 * _PANEL_INCHES
        return figure.add_axes(((column + 0.03) * _PANEL_INCHES / width, bottom / height, side / width, side / height))

    for row, row_titles, room in zip(rows, titles, headroom, strict=True):
        top -= room + _PANEL_INCHES
        for column, (title, heat) in enumerate(zip(row_titles, [None, *(heat for _, heat in row.panels)], strict=True)):
            show_picture(axes := panel(column, top + 0.1), row.picture, heat if heat is None else smooth(heat))
            font = {"size": 8} if column else {"size": 7.5, "family": "monospace"}  # any name fits in this one
            axes.set_title(title, font, parse_math=False, pad=4)
        if any(row.examples):
            top -= _PANEL_INCHES
            place = (0.95 * _PANEL_INCHES / width, (top + 0.55 * _PANEL_INCHES) / height)
            figure.text(*place, "the same concept\nin other images", ha="right", va="center", size=8)
            for column, examples in enumerate(row.examples, 1):
                if examples:
                    show_picture(panel(column, top + 0.1), _two_by_two(examples))
    key = "Red: the concept is strongest. Blue: weak. Above it: its share of the reconstruction."
    figure.text(0.5, 0.1 / height, key, ha="center", size=8)
    return figure


def smooth(heat: NDArray[np.float32]) -> NDArray[np.float32]:
    """A ViT's lone outlying tokens would each be a hot spot."""
    return gaussian_filter(heat, 0.045 * len(heat), mode="nearest")


def _shortened(text: str, width: int) -> str:
    return "\n".join(shorten(line, width) for line in text.split("\n"))


def _wrapped(text: str, width: int, most_lines: int) -> str:
    lines = [line for part in text.split("\n") for line in _cut(wrap(part, width), most_lines)]
    return "\n".join(lines)


def _cut(lines: list[str], most: int) -> list[str]:
    return lines if len(lines) <= most else [*lines[: most - 1], f"{lines[most - 1][:-1]}…"]


def _two_by_two(examples: Sequence[Example]) -> NDArray[np.uint8]:
    tiles = [overlay(example.picture, smooth(example.heat)) for example in examples]
    tiles += [np.full_like(tiles[0], 255)] * (4 - len(tiles))
    gap = len(tiles[0]) // 50
    tiles = [np.pad(tile, ((gap, gap), (gap, gap), (0, 0)), constant_values=255) for tile in tiles]
    return np.vstack([np.hstack(tiles[:2]), np.hstack(tiles[2:])])


def draw_examples(rows: Mapping[str, Sequence[Example]]) -> Figure:
    """Each row begins with its title. Its maps share a scale."""
    n_columns = 1 + max(map(len, rows.values()))
    size = (_EXAMPLE_INCHES * n_columns, (_EXAMPLE_INCHES + 0.2) * len(rows))
    figure, grid = plt.subplots(len(rows), n_columns, figsize=size, squeeze=False, layout="constrained")
    for axes in grid.flat:
        axes.set_axis_off()
    for (title, examples), (first, *line) in zip(rows.items(), grid, strict=True):
        first.text(1, 0.5, _wrapped(title, 18, 4), ha="right", va="center", size=8, parse_math=False)
        peak = max((float(example.heat.max()) for example in examples), default=0)
        for axes, example in zip(line, examples, strict=False):
            show_picture(axes, example.picture, example.heat, peak=peak)
            axes.set_title(shorten(example.caption, 20), size=7, parse_math=False)
    return figure
