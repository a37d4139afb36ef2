"""Pictures under heat maps: several concepts in one picture, or one concept in several."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from asae.figures.pictures import shorten, show_picture

_PANEL_INCHES, _EXAMPLE_INCHES = 1.6, 1.25


class Row(NamedTuple):
    title: str
    picture: NDArray[np.uint8]
    panels: Sequence[tuple[str, NDArray[np.float32]]]  # a title and a heat map


def draw_rows(rows: Sequence[Row]) -> Figure:
    n_columns = 1 + max(len(row.panels) for row in rows)
    n_lines = max([2, *(title.count("\n") + 1 for row in rows for title, _ in row.panels)])
    size = (_PANEL_INCHES * n_columns, (_PANEL_INCHES + 0.175 * n_lines) * len(rows))
    figure, grid = plt.subplots(len(rows), n_columns, figsize=size, squeeze=False, layout="constrained")
    for axes in grid.flat:
        axes.set_axis_off()
    for row, line in zip(rows, grid, strict=True):
        for axes, (title, heat) in zip(line, [(row.title, None), *row.panels], strict=False):
            show_picture(axes, row.picture, heat)
            axes.set_title("\n".join(shorten(part, 26) for part in title.split("\n")), size=8, parse_math=False)
    figure.supxlabel("Above each map: the concept, and its share of the picture's reconstruction", size=8)
    return figure


class Example(NamedTuple):
    caption: str
    picture: NDArray[np.uint8]
    heat: NDArray[np.float32]


def draw_examples(rows: Mapping[str, Sequence[Example]]) -> Figure:
    """Each row begins with its title. Its maps share a scale."""
    n_columns = 1 + max(map(len, rows.values()))
    size = (_EXAMPLE_INCHES * n_columns, (_EXAMPLE_INCHES + 0.2) * len(rows))
    figure, grid = plt.subplots(len(rows), n_columns, figsize=size, squeeze=False, layout="constrained")
    for axes in grid.flat:
        axes.set_axis_off()
    for (title, examples), (first, *line) in zip(rows.items(), grid, strict=True):
        text = "\n".join(fill(part, 18, max_lines=4, placeholder="…") for part in title.split("\n"))
        first.text(1, 0.5, text, ha="right", va="center", size=8, parse_math=False)
        peak = max((float(example.heat.max()) for example in examples), default=0)
        for axes, example in zip(line, examples, strict=False):
            show_picture(axes, example.picture, example.heat, peak=peak)
            axes.set_title(shorten(example.caption, 20), size=7, parse_math=False)
    return figure
