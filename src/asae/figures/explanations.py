"""Pictures under heat maps: several concepts in one picture, or one concept in several."""

from collections.abc import Mapping, Sequence
from textwrap import wrap
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from asae.figures.pictures import overlay, shorten, show_picture

_PANEL_INCHES, _EXAMPLE_INCHES = 1.6, 1.25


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
    n_columns = 1 + max(len(row.panels) for row in rows)
    n_lines = max([3, *(title.count("\n") + 1 for row in rows for title, _ in row.panels)])
    heights = [_PANEL_INCHES * (1 + any(row.examples)) + 0.16 * n_lines for row in rows]
    n_strips = sum(1 + any(row.examples) for row in rows)
    size = (max(_PANEL_INCHES * n_columns, 4.5), sum(heights) + 0.2)
    figure, grid = plt.subplots(n_strips, n_columns, figsize=size, squeeze=False, layout="constrained")
    for axes in grid.flat:
        axes.set_axis_off()
    strips = iter(grid)
    for row in rows:
        first, *line = next(strips)
        show_picture(first, row.picture)
        first.set_title(_wrapped(row.title, 22, 3 - row.title.count("\n")), size=8, parse_math=False)
        for axes, (title, heat) in zip(line, row.panels, strict=False):
            show_picture(axes, row.picture, heat)
            axes.set_title("\n".join(shorten(part, 24) for part in title.split("\n")), size=8, parse_math=False)
        if any(row.examples):
            first, *line = next(strips)
            first.text(1, 0.5, "the same concept\nin other images", ha="right", va="center", size=8)
            for axes, examples in zip(line, row.examples, strict=False):
                if examples:
                    show_picture(axes, _two_by_two(examples))
    figure.supxlabel("Above each map: the concept, and its share of the picture's reconstruction", size=8)
    return figure


def _wrapped(text: str, width: int, most_lines: int) -> str:
    lines = [line for part in text.split("\n") for line in _cut(wrap(part, width), max(1, most_lines))]
    return "\n".join(lines)


def _cut(lines: list[str], most: int) -> list[str]:
    return lines if len(lines) <= most else [*lines[: most - 1], f"{lines[most - 1][:-1]}…"]


def _two_by_two(examples: Sequence[Example]) -> NDArray[np.uint8]:
    tiles = [overlay(example.picture, example.heat) for example in examples]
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
