"""Comparisons with a dot for every measurement, and a tick at their mean."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from asae.figures.style import GREY, PAGE_WIDTH, Drawing, colour, shared_legend
from asae.figures.summaries import mean_and_spread, recipe_panels


def dots(axis: Axes, rows: pd.DataFrame, by: str, shades: Sequence[Any]) -> None:
    for place, ((_, runs), shade) in enumerate(zip(rows.groupby(by, sort=False), shades, strict=True)):
        axis.plot(runs["value"], [place] * len(runs), "o", color=shade, alpha=0.7, markeredgewidth=0, markersize=5)
        axis.plot(runs["value"].mean(), place, "|", color="black", markersize=10)
    axis.set_yticks(range(len(shades)), rows[by].unique())
    axis.set_ylim(len(shades) - 0.5, -0.5)
    axis.grid(axis="y", alpha=0.3)
    axis.locator_params(axis="x", nbins=4)


def methods_side_by_side(panels: Mapping[str, pd.DataFrame], label: str = "") -> Figure:
    """A titled panel for each table of `method` and `value`."""
    methods = pd.concat(rows["method"] for rows in panels.values()).unique()
    shades = [colour(method) for method in methods]
    size = (min(PAGE_WIDTH, 1.6 + 2.6 * len(panels)), 0.9 + 0.2 * len(methods))
    figure, axes = plt.subplots(1, len(panels), figsize=size, sharey=True, squeeze=False)
    for axis, (title, rows) in zip(axes[0], panels.items(), strict=True):
        dots(axis, pd.DataFrame({"method": methods}).merge(rows, how="left"), "method", shades)
        axis.set(title=title, xlabel=label)
    return figure


def fit_by_points(rows: pd.DataFrame) -> Drawing:
    fits = rows.query("metric == 'r2'").copy()
    fits["name"] = fits["points"] + (", " + fits["kept"]).where(fits["kept"] != "all", "")
    recipes = recipe_panels(fits)
    figure, axes = plt.subplots(1, len(recipes), figsize=(2.2 + 2.4 * len(recipes), 2.9), sharey=True, squeeze=False)
    for axis, (recipe, own) in zip(axes[0], recipes.items(), strict=True):
        dots(axis, own, "name", [colour("A-SAE")] * own["name"].nunique())
        control = own.query("points == 'Random subset'")["value"].mean()
        axis.axvline(control, color=GREY, linestyle="--", linewidth=0.8, label="mean of the random subset, our control")
        axis.set(title=f"A-SAE (δ = 0), {recipe}", xlabel="held-out R²")
    shared_legend(figure, 1)
    return Drawing(figure, mean_and_spread(rows, ["method", "points", "kept"]))


def fit_by_kernel(rows: pd.DataFrame, shapes: pd.DataFrame) -> Drawing:
    shades = sns.color_palette("colorblind", shapes.shape[1] - 1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(PAGE_WIDTH, 2.4))
    styles = ["-", "--", "-.", ":", "-"]
    for (kernel, shape), shade, style in zip(shapes.set_index("u").items(), shades, styles, strict=True):
        left.plot(shape, color=shade, linestyle=style, label=kernel)
    left.set(title="Kernels", xlabel="distance from the threshold, in bandwidths", ylabel="weight")
    left.legend()
    dots(right, rows.query("metric == 'r2'"), "kernel", shades)
    right.set(title="JumpReLU SAE with each kernel", xlabel="held-out R²")
    return Drawing(figure, mean_and_spread(rows, ["kernel"]))
