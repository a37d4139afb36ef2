"""Concepts on pictures, laid out by a table that has a row for each tile."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from numpy.typing import NDArray

from asae.figures.pictures import shorten, show_picture
from asae.figures.style import PAGE_WIDTH, colour

_CLUSTER_SHADES = ("#CC3311", "#DDAA33", "#004488")


class Tiles(NamedTuple):
    table: pd.DataFrame  # figure, group, row, column, concept, label and value; its index points into the arrays
    arrays: Mapping[str, NDArray[Any]]  # "pictures", and "heats" as shares of each concept's peak

    def where(self, **wanted: str) -> "Tiles":
        return self._replace(table=self.table[(self.table[list(wanted)] == pd.Series(wanted)).all(axis=1)])

    def groups(self) -> list[tuple[str, "Tiles"]]:
        return [(str(name), self._replace(table=part)) for name, part in self.table.groupby("group", sort=False)]

    def shape(self) -> tuple[int, int]:
        n_rows, n_columns = self.table[["row", "column"]].to_numpy().max(axis=0, initial=0) + 1
        return int(n_rows), int(n_columns)

    def lay_out(self, panel: FigureBase, shape: tuple[int, int], frame: str | None = None) -> list[tuple[Any, Axes]]:
        """Returns each tile with its axes."""
        axes = panel.subplots(*shape, squeeze=False)
        for axis in axes.flat:
            axis.set_axis_off()
        placed = [(tile, axes[tile.row, tile.column]) for tile in self.table.itertuples()]
        for tile, axis in placed:
            show_picture(axis, self.arrays["pictures"][tile.Index], self.arrays["heats"][tile.Index], frame, peak=1)
        return placed


def _by_method(panel: FigureBase, tiles: Tiles) -> list[tuple[Any, Axes]]:
    placed, groups = [], tiles.groups()
    blocks = panel.subfigures(1, len(groups), wspace=0.03, squeeze=False).flat
    for block, (method, own) in zip(blocks, groups, strict=True):
        block.suptitle(method, color=colour(method), fontweight="bold", fontsize=8)
        placed += own.lay_out(block, tiles.shape())
    return placed


def matched_concepts(panel: FigureBase, tiles: Tiles) -> None:
    """Each column is a concept of one run above its match in another."""
    for tile, axis in _by_method(panel, tiles.where(figure="matched")):
        axis.set_xlabel(f"cos {tile.value:.2f}" if tile.row else "")
        axis.set_ylabel("" if tile.column else f"run {tile.row + 1}")


def class_concepts(tiles: Tiles) -> Figure:
    ranked = tiles.where(figure="class")
    n_rows, n_columns = ranked.shape()
    figure = plt.figure(figsize=(min(PAGE_WIDTH, 1.5 + 2.6 * n_columns), 0.5 + 0.7 * n_rows))
    figure.suptitle(f"The concepts that set “{shorten(ranked.table['label'].iloc[0], 40)}” apart")
    for tile, axis in _by_method(figure, ranked):
        axis.set_ylabel("" if tile.column else f"#{tile.concept}", fontsize=7, labelpad=1)
    return figure


def concept_clusters(tiles: Tiles, places: pd.DataFrame) -> Figure:
    figure = plt.figure(figsize=(PAGE_WIDTH, 5.9))
    left, right = figure.subfigures(1, 2, width_ratios=[1, 1.15], squeeze=False).flat
    axis = left.subplots()
    axis.scatter(places["x"], places["y"], s=7, color="#bbbbbb", linewidths=0)
    axis.set(title="t-SNE of the atoms", xticks=[], yticks=[], box_aspect=1.4)
    axis.spines[:].set(visible=True, color="#bbbbbb")
    panels = right.subfigures(len(_CLUSTER_SHADES), squeeze=False).flat
    for cluster, (panel, shade, letter) in enumerate(zip(panels, _CLUSTER_SHADES, "ABC", strict=True)):
        members = places[places["cluster"] == cluster]
        axis.scatter(members["x"], members["y"], s=30, color=shade, edgecolors="white", linewidths=0.5)
        for x, y in members.nlargest(1, "x")[["x", "y"]].to_numpy():
            axis.annotate(letter, (x, y), (7, 5), textcoords="offset points", color=shade, fontweight="bold")
        for tile, tile_axis in tiles.where(figure="clusters", group=str(cluster)).lay_out(panel, (2, 4), shade):
            tile_axis.set_title("" if tile.row else f"{letter}: concept {tile.concept}", fontsize=6.5, pad=3)
    return figure


def selective_concepts(tiles: Tiles) -> Figure:
    exotic = tiles.where(figure="exotic")
    n_rows = exotic.shape()[0]
    figure = plt.figure(figsize=(PAGE_WIDTH, 1.25 * n_rows))
    for tile, axis in exotic.lay_out(figure, (n_rows, 6)):
        axis.set_xlabel(shorten(tile.label, 20), fontsize=6.5, labelpad=2)
        axis.set_ylabel("" if tile.column else f"concept {tile.concept}\nfires on {tile.value:.2%}", fontsize=7)
    return figure


def concepts_on_photographs(tiles: Tiles) -> Figure:
    shown = tiles.where(figure="photographs")
    figure = plt.figure(figsize=(PAGE_WIDTH, 1.28 * shown.shape()[0]))
    for tile, axis in shown.lay_out(figure, shown.shape()):
        axis.set_xlabel(f"#{tile.concept}: {tile.value:.0%}", fontsize=7, labelpad=2)
    return figure
