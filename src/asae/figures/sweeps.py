"""Curves over sparsity and over δ. Each function takes a tidy table, and returns a figure with its numbers."""

import textwrap

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from asae.figures.style import COLUMN_WIDTH, PAGE_WIDTH, Drawing, colour, log_scale, look, shared_legend
from asae.figures.summaries import mean_and_spread

_PANELS_A_ROW = 4


def error_by_sparsity(rows: pd.DataFrame) -> Drawing:
    sweep = mean_and_spread(rows.query("protocol == 'shared'"), ["backbone", "method", "top_k"])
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
    """A panel for each method, so that no line hides another, with TopK behind it."""
    keys = ["backbone", "method", "top_k"]
    sweep = mean_and_spread(rows, [*keys, "protocol"]).set_index(keys)
    shared = sweep.query("protocol == 'shared'")[["error", "error_sd", "stability", "stability_sd"]]
    reseeded = shared.copy()
    reseeded.update(sweep.query("protocol == 'independent'")[["stability", "stability_sd"]])
    table = pd.concat({"shared": shared, "independent": reseeded}, names=["protocol"]).reset_index()

    backbones, methods = table["backbone"].unique(), table["method"].unique()
    n_rows = -(-len(methods) // _PANELS_A_ROW)
    figure = plt.figure(figsize=(COLUMN_WIDTH, 0.5 + (0.3 + 1.1 * n_rows) * len(backbones)))
    for block, backbone in zip(figure.subfigures(len(backbones), squeeze=False).flat, backbones, strict=True):
        lines = dict(iter(table[table["backbone"] == backbone].groupby(["method", "protocol"])))
        axes = block.subplots(n_rows, _PANELS_A_ROW, sharex=True, sharey=True, squeeze=False)
        for axis, method in zip(axes.flat, methods, strict=False):
            axis.plot("error", "stability", data=lines["TopK", "shared"], color="#cccccc", linewidth=2.5)
            for protocol, style in {
                "shared": {"linestyle": ":", "markerfacecolor": "white"},
                "independent": {},
            }.items():
                line, dots = lines[method, protocol], {"color": colour(method), "marker": "o", "markersize": 3}
                axis.errorbar(line["error"], line["stability"], line["stability_sd"].fillna(0), **dots | style)
            axis.set_title(textwrap.fill(method, 13, break_on_hyphens=False), size=7, pad=2)
            axis.set(ylim=(0, 1.05), yticks=[0, 0.5, 1])
            axis.locator_params(axis="x", nbins=2)
            axis.tick_params(length=2, labelsize=6.5)
            axis.grid(axis="y", alpha=0.3)
        block.supylabel(f"stability on {backbone}", size=8)
        block.supxlabel("held-out mean squared error", size=8)
    key = [
        plt.Line2D([], [], color="black", marker="o", markersize=3, label="every seed changed"),
        plt.Line2D([], [], color="black", marker="o", markersize=3, ls=":", mfc="white", label="shared centroids"),
        plt.Line2D([], [], color="#cccccc", linewidth=2.5, label="TopK"),
    ]
    figure.legend(handles=key, loc="outside upper center", ncols=3, columnspacing=0.8, fontsize=7, handletextpad=0.4)
    return Drawing(figure, table)


def effect_of_delta(rows: pd.DataFrame) -> Drawing:
    curves = mean_and_spread(rows, ["method", "solver", "protocol", "delta"])
    baseline, deltas = curves.query("method == 'TopK'").iloc[0], sorted(rows["delta"].dropna().unique())
    panels = [
        ("r2", "shared", "held-out R²", "Reconstruction"),
        ("stability", "shared", "stability", "Shared centroids (paper)"),
        ("stability", "independent", "stability", "Every seed changed"),
    ]
    figure, axes = plt.subplots(1, 3, figsize=(PAGE_WIDTH, 2.4))
    for axis, (metric, protocol, label, title) in zip(axes, panels, strict=True):
        level, spread = baseline[metric], np.nan_to_num(baseline[f"{metric}_sd"])
        axis.axhline(level, color=colour("TopK"), label="TopK")
        axis.axhspan(level - spread, level + spread, color=colour("TopK"), alpha=0.2, linewidth=0)
        for solver, style in {"sparse": {}, "dense": {"linestyle": "--", "markerfacecolor": "white"}}.items():
            line = curves[(curves["solver"] == solver) & (curves["protocol"] == protocol)].sort_values("delta")
            name, places = f"RA-SAE, {solver} solver", range(len(line))
            axis.errorbar(places, line[metric], line[f"{metric}_sd"].fillna(0), label=name, **look("RA-SAE") | style)
        axis.set_xticks(range(len(deltas)), [f"{delta:g}" for delta in deltas])
        axis.set(title=title, xlabel="δ", ylabel=label, ylim=(0, 1.02) if metric == "stability" else None)
    shared_legend(figure, 3)
    columns = ["method", "solver", "protocol", "delta", "r2", "r2_sd", "stability", "stability_sd"]
    return Drawing(figure, curves[columns])
