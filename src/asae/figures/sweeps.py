"""Curves over sparsity and over δ. Each function takes a tidy table, and returns a figure with its numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from asae.figures.style import GREY, PAGE_WIDTH, Drawing, colour, log_scale, look, shared_legend
from asae.figures.summaries import mean_and_spread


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
    """A panel a backbone. A method that uses centroids has a second, hollow line for reseeded K-Means."""
    keys = ["backbone", "method", "top_k"]
    sweep = mean_and_spread(rows, [*keys, "protocol"]).set_index(keys)
    shared = sweep.query("protocol == 'shared'")[["error", "error_sd", "stability", "stability_sd"]]
    reseeded = shared.copy()
    reseeded.update(sweep.query("protocol == 'independent'")[["stability", "stability_sd"]])
    table = pd.concat({"shared": shared, "independent": reseeded}, names=["protocol"]).reset_index()

    backbones, has_own = table["backbone"].unique(), set(rows.query("protocol == 'independent'")["method"])
    n_columns = min(len(backbones), 3)
    n_rows = -(-len(backbones) // n_columns)
    size = (min(PAGE_WIDTH, 2.4 + 2.7 * n_columns), 0.7 + 2.9 * n_rows)
    figure, axes = plt.subplots(n_rows, n_columns, figsize=size, squeeze=False)
    hollow = {"linestyle": ":", "markerfacecolor": "white", "markeredgewidth": 0.7, "linewidth": 0.9, "zorder": 1}
    for axis, backbone in zip(axes.flat, backbones, strict=False):
        for (protocol, method), line in table[table["backbone"] == backbone].groupby(
            ["protocol", "method"], sort=False
        ):
            points = line["error"], line["stability"], line["stability_sd"].fillna(0)
            if protocol == "shared":
                axis.errorbar(*points, label=method, elinewidth=0.6, **look(method))
            elif method in has_own:
                axis.errorbar(*points, elinewidth=0.6, **look(method) | hollow)
        axis.set(title=backbone, xlabel="held-out mean squared error")
        axis.grid(axis="y", alpha=0.3)
    for axis in axes.flat[len(backbones) :]:
        axis.remove()
    for axis in axes[:, 0]:
        axis.set_ylabel("stability")
    axes.flat[len(backbones) - 1].errorbar([], [], [], color=GREY, marker="o", label="K-Means reseeded", **hollow)
    shared_legend(figure, 5 if n_columns > 1 else 3)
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
