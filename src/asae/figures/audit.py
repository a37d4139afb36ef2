"""The panels of the stability audit. Each takes a tidy table of one backbone."""

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes

from asae.figures.style import GREY, colour, log_scale, look
from asae.figures.summaries import mean_and_spread

PROTOCOLS = {
    "disjoint": "disjoint:\nno image in common",
    "resampled": "resampled:\nmost images in common",
    "independent": "independent:\nsame images, new seeds",
    "shared": "shared centroids:\nthe paper's protocol",
}


def protocol_bars(axis: Axes, rows: pd.DataFrame) -> None:
    """White ticks are the null."""
    by_method = mean_and_spread(rows, ["method", "protocol"]).groupby("method", sort=False)
    gap = min(0.11, 0.9 / len(by_method))
    for index, (method, means) in enumerate(by_method):
        part = means.set_index("protocol").loc[list(PROTOCOLS)]
        places = [protocol + gap * (index - (len(by_method) - 1) / 2) for protocol in range(len(PROTOCOLS))]
        spread = part["stability_sd"].fillna(0)
        bars = axis.bar(places, part["stability"], gap / 1.1, yerr=spread, color=colour(method), label=method)
        axis.bar_label(bars, fmt="%.2f", fontsize=6.5, padding=2, rotation=90)
        axis.plot(places, part["null_stability"], "_", color="white", markersize=8, markeredgewidth=1.5)
    axis.set_xticks(range(len(PROTOCOLS)), PROTOCOLS.values())
    axis.set(ylim=(0, 1.15), ylabel="stability")
    axis.margins(x=0.01)


def method_lines(axis: Axes, rows: pd.DataFrame, x: str, y: str) -> None:
    for method, part in rows.groupby("method", sort=False):
        sns.lineplot(
            part, x=x, y=y, errorbar="sd", ax=axis, markeredgewidth=0, label=method, legend=False, **look(method)
        )


def growth_curves(over_images: Axes, over_steps: Axes, rows: pd.DataFrame) -> None:
    growth = rows.query("metric == 'stability'")
    panels = ((over_images, "length", "seen", "images a run"), (over_steps, "share", "max_steps", "steps"))
    for axis, fixed, x, label in panels:
        part = growth[growth[fixed] == 1]
        method_lines(axis, part, x, "value")
        log_scale(axis, "x", part[x].unique())
        axis.set(xlabel=label, ylabel="disjoint stability")
    over_steps.sharey(over_images)
    over_images.autoscale()


def price_of_stability(axis: Axes, over_pull: pd.DataFrame, rows: pd.DataFrame) -> None:
    """One method's curve over its pull, among the disjoint points of all."""
    pulls, style = mean_and_spread(over_pull, ["pull"]).fillna(0), look(over_pull["method"].iloc[0])
    axis.errorbar(pulls["r2"], pulls["stability"], pulls["stability_sd"], pulls["r2_sd"], **style)
    for point in pulls.itertuples():
        place = (point.r2, point.stability)
        axis.annotate(f"{point.pull:g}", place, (4, 4), textcoords="offset points", color=GREY, fontsize=6.5)
    for point in mean_and_spread(rows.query("protocol == 'disjoint'"), ["method"]).fillna(0).itertuples():
        spread = point.stability_sd, point.r2_sd
        axis.errorbar(point.r2, point.stability, *spread, label=point.method, **look(point.method))
    axis.set(xlabel="held-out R²", ylabel="disjoint stability")
    axis.margins(0.12)
