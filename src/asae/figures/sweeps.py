"""Curves over sparsity and over δ. Each function takes a tidy table, and returns a figure with its numbers."""

from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes

from asae.figures.style import GREY, PAGE_WIDTH, Drawing, colour, log_scale, look, panel_grid, shared_legend
from asae.figures.summaries import by_authors, mean_and_spread, recipe_panels

_HOLLOW: dict[str, Any] = {"ls": ":", "mfc": "white", "mew": 0.7, "lw": 0.9, "zorder": 1}


def error_by_sparsity(rows: pd.DataFrame) -> Drawing:
    """Without the authors' recipe, whose errors are in other units."""
    shown = rows[(rows["protocol"] == "shared") & ~by_authors(rows)]
    sweep = mean_and_spread(shown, ["backbone", "method", "top_k"])
    backbones = rows["backbone"].unique()
    size = (min(PAGE_WIDTH, 1.6 + 2.7 * len(backbones)), 2.6)
    figure, axes = plt.subplots(1, len(backbones), figsize=size, squeeze=False)
    for axis, backbone in zip(axes[0], backbones, strict=True):
        for method, line in sweep[sweep["backbone"] == backbone].groupby("method", sort=False):
            axis.errorbar(line["l0"], line["error"], line["error_sd"], line["l0_sd"], label=method, **look(method))
        axis.set(title=backbone, xlabel="active codes a token (L0)")
        log_scale(axis, "x", rows["top_k"].unique())
    axes[0, 0].set_ylabel("held-out mean squared error")
    shared_legend(figure, 5)
    return Drawing(figure, sweep[["backbone", "method", "top_k", "l0", "l0_sd", "error", "error_sd"]])


def stability_by_error(rows: pd.DataFrame) -> Drawing:
    """A panel a backbone and recipe. A method that uses centroids has a second, hollow line for reseeded K-Means."""
    keys = ["backbone", "method", "top_k"]
    sweep = mean_and_spread(rows, [*keys, "protocol"]).set_index(keys)
    shared = sweep.query("protocol == 'shared'")[["error", "error_sd", "stability", "stability_sd"]]
    reseeded = shared.copy()
    reseeded.update(sweep.query("protocol == 'independent'")[["stability", "stability_sd"]])
    table = pd.concat({"shared": shared, "independent": reseeded}, names=["protocol"]).reset_index()

    has_own = table["method"].isin(rows.query("protocol == 'independent'")["method"])
    panels = [
        (f"{backbone}\n{recipe}", own)
        for recipe, part in recipe_panels(table[has_own | (table["protocol"] == "shared")]).items()
        for backbone, own in part.groupby("backbone", sort=False)
    ]
    figure, axes = panel_grid(len(panels), 3 if table["backbone"].nunique() > 2 else 2, 3.0)
    for axis, (title, own) in zip(axes, panels, strict=True):
        for (protocol, method), line in own.groupby(["protocol", "method"], sort=False):
            points = line["error"], line["stability"], line["stability_sd"].fillna(0)
            if protocol == "shared":
                axis.errorbar(*points, label=method, elinewidth=0.6, **look(method))
            else:
                axis.errorbar(*points, elinewidth=0.6, **look(method) | _HOLLOW)
        axis.set(title=title, xlabel="held-out mean squared error")
        axis.grid(axis="y", alpha=0.3)
    figure.supylabel("stability", size=8)
    axes[-1].errorbar([], [], [], color=GREY, marker="o", label="K-Means reseeded", **_HOLLOW)
    shared_legend(figure, 5)
    return Drawing(figure, table)


def effect_of_delta(rows: pd.DataFrame) -> Drawing:
    """A row of panels a recipe."""
    curves = mean_and_spread(rows, ["method", "solver", "protocol", "delta"])
    recipes = recipe_panels(curves)
    figure, axes = plt.subplots(len(recipes), 3, figsize=(PAGE_WIDTH, 0.3 + 2.2 * len(recipes)), squeeze=False)
    panels = [
        ("r2", "shared", "held-out R²", "Reconstruction"),
        ("stability", "shared", "stability", "Shared centroids (paper)"),
        ("stability", "independent", "stability", "Every seed changed"),
    ]
    for row, (recipe, own) in zip(axes, recipes.items(), strict=True):
        for axis, (metric, protocol, label, title) in zip(row, panels, strict=True):
            _over_delta(axis, own, metric, protocol)
            axis.set(title=f"{title}\n{recipe}", ylabel=label, ylim=(0, 1.02) if metric == "stability" else None)
    shared_legend(figure, 3)
    columns = ["method", "solver", "protocol", "delta", "r2", "r2_sd", "stability", "stability_sd"]
    return Drawing(figure, curves[columns])


def _over_delta(axis: Axes, curves: pd.DataFrame, metric: str, protocol: str) -> None:
    for level, spread in curves.query("solver == 'free'")[[metric, f"{metric}_sd"]].fillna(0).to_numpy():
        axis.axhline(level, color=colour("TopK"), label="TopK")
        axis.axhspan(level - spread, level + spread, color=colour("TopK"), alpha=0.2, linewidth=0)
    relaxed = curves[(curves["solver"] != "free") & (curves["protocol"] == protocol)].sort_values("delta")
    styles: dict[str, dict[str, Any]] = {"dense": {}, "sparse": {"linestyle": "--", "markerfacecolor": "white"}}
    for solver, line in relaxed.groupby("solver"):
        points = range(len(line)), line[metric], line[f"{metric}_sd"].fillna(0)
        axis.errorbar(*points, label=f"RA-SAE, {solver} solver", **look("RA-SAE") | styles[solver])
    deltas = relaxed["delta"].unique()
    axis.set_xticks(range(len(deltas)), [f"{delta:g}" for delta in deltas])
    axis.set_xlabel("δ")
