"""Reconstruction against geometry under the paper's recipe, with the values of the paper's Table 1 marked."""

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from asae.figures.style import GREY, PAGE_WIDTH, Drawing, colour, log_scale, look, shared_legend
from asae.figures.summaries import mean_and_spread

_TITLES = {"r2": "held-out R²", "stability": "stability", "ood_score": "OOD score", "stable_rank": "stable rank"}
_PAPERS = ("RA-SAE", "TopK")
_UNTRAINED = "Raw centroids"
_LABEL: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 6, "color": GREY}
_DASHES = ("-", "--", "-.", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (2, 3)))
_ROW = ("backbone", "method", "variation", "delta")
_UNLIKE_THE_AUTHORS = ("our trainer", "each feature standardised")  # how those variations' names begin


def _variations(figure: FigureBase, means: pd.DataFrame, printed: pd.DataFrame) -> None:
    """A row for each variation. Black ticks are the centroids that it starts from."""
    names = list(means.loc[means["method"] != _UNTRAINED, "variation"])
    means = means.assign(row=means["variation"].map(names.index))
    untrained = means[means["method"] == _UNTRAINED]
    # An R² below zero is written out, since its mark would leave the others no room.
    failed, means = means[means["r2"] < 0], means.assign(r2=means["r2"].mask(means["r2"] < 0))
    axes = figure.subplots(1, len(_TITLES), sharey=True)
    for axis, (metric, title) in zip(axes, _TITLES.items(), strict=True):
        for method in _PAPERS:
            axis.plot(metric, "row", data=means[means["method"] == method], ls="", label=method, **look(method))
            axis.axvline(printed.loc[metric, method], color=colour(method), ls=":", label=f"the paper's {method}")
        if len(untrained):
            start = "exact_r2" if metric == "r2" else metric
            axis.plot(start, "row", "k|", data=untrained, markersize=8, label="untrained centroids, coded exactly")
        axis.set_xlabel(title)
        axis.grid(axis="y", alpha=0.3)
    for row in failed.itertuples():
        axes[0].text(0, row.row, f"{row.r2:.2f}", va="center", size=6, color=colour(row.method))
    axes[0].set_xlim(-0.03 if len(failed) else None, 1.03)
    log_scale(axes[-1], "x")
    base = means.loc[means["variation"] == "base", "delta"].max()
    axes[0].set_yticks(range(len(names)), [f"base (δ = {base:g})" if name == "base" else name for name in names])
    axes[0].set_ylim(len(names) - 0.5, -0.5)
    figure.suptitle("One change at a time", x=0, ha="left")


def _curve(axis: Axes, metric: str, means: pd.DataFrame, label: str, style: dict[str, Any]) -> None:
    """RA-SAE at each δ, and TopK on the same tokens. Only marks that a line joins are numbered."""
    curve, free = means.dropna(subset="delta").sort_values("delta"), means[means["method"] == "TopK"]
    axis.plot(curve[metric], curve["r2"], label=label, **look("RA-SAE") | style)
    [marks] = axis.plot(free[metric], free["r2"], **look("TopK") | style)
    marks.set_linestyle("none")
    if style.get("ls") == "none":
        return
    # The first curve's numbers lie inside its bend, and the others' outside.
    across, up = (-1 if metric == "stability" else 1) * 6, -6
    place = (-across, -up) if style else (across, up)
    for x, y, delta in curve[[metric, "r2", "delta"]].to_numpy():
        axis.annotate(f"{delta:g}", (x, y), place, **_LABEL)


def _trade_off(figure: FigureBase, short: pd.DataFrame, long: pd.DataFrame, printed: pd.DataFrame) -> None:
    figure.suptitle("Reconstruction against geometry (numbers: δ)", x=0, ha="left")
    main = pd.concat([short, long])["backbone"].iloc[0]
    curves = []
    # Long fits differ in rate as well as in δ, so no line joins them.
    for length, fits, size in (("", short, {}), ("long fits", long, {"markersize": 7, "ls": "none"})):
        for tokens, means in fits.groupby("backbone", sort=False) if len(fits) else []:
            name, hollow = ("", {}) if tokens == main else (str(tokens), {"fillstyle": "none", "ls": "--"})
            curves.append((means, ", ".join(filter(None, (length, name))), hollow | size))
    for axis, metric in zip(figure.subplots(1, 2, sharey=True), ("ood_score", "stability"), strict=True):
        for means, label, style in curves:
            _curve(axis, metric, means, label, style)
        for method in _PAPERS:
            point = printed.loc[metric, method], printed.loc["r2", method]
            axis.plot(*point, "*", color=colour(method), markersize=10)
            axis.annotate("paper", point, (0, 10), **_LABEL)
        axis.set(xlabel=_TITLES[metric], ylabel=_TITLES["r2"])
        axis.label_outer()
        axis.margins(0.08)


def _course(figure: FigureBase, course: pd.DataFrame, printed: pd.DataFrame) -> None:
    figure.suptitle("In the long fits", x=0, ha="left")
    means = mean_and_spread(course[course["step"] > 0], ["method", "variation", "step"])
    titles = {"training_r2": "R² of the batches", "stability": "stability", "ood_score": "OOD score"}
    axes: Sequence[Axes] = figure.subplots(1, len(titles)).tolist()
    for axis, (metric, title) in zip(axes, titles.items(), strict=True):
        for method, lines in means.groupby("method", sort=False):
            for (name, line), dashes in zip(lines.groupby("variation", sort=False), cycle(_DASHES)):
                axis.plot(line["step"], line[metric], ls=dashes, label=f"long: {name}", color=colour(str(method)))
        for method in _PAPERS:
            axis.axhline(printed.loc[metric.removeprefix("training_"), method], color=colour(method), ls=":")
        log_scale(axis, "x")
        axis.set(xlabel="step", ylabel=title)
    axes[0].set_ylim(-0.03, 1.03)


def geometry_and_fit(
    printed: pd.DataFrame,
    variations: pd.DataFrame | None = None,
    long_fits: pd.DataFrame | None = None,
    course: pd.DataFrame | None = None,
) -> Drawing:
    """The parts that these tables have rows for. `printed` is the paper's Table 1."""
    printed = printed.set_index("metric")
    short, long = (
        pd.DataFrame() if rows is None or rows.empty else mean_and_spread(rows, _ROW)
        for rows in (variations, long_fits)
    )
    parts: list[tuple[float, Callable[[FigureBase], None]]] = []  # each with its height
    every = pd.concat([short, long.assign(variation="long: " + long["variation"]) if len(long) else long])
    if len(every):
        parts.append((0.7 + 0.13 * every["variation"].nunique(), lambda part: _variations(part, every, printed)))
        parts.append((2.3, lambda part: _trade_off(part, short, long, printed)))
    if len(long) and course is not None:
        parts.append((2.0, lambda part: _course(part, course, printed)))
    if not parts:
        figure, axis = plt.subplots(figsize=(PAGE_WIDTH, 0.4))
        axis.text(0, 0.5, "Not run: this profile asks for no such fits.")
        axis.set_axis_off()
        return Drawing(figure, pd.DataFrame(columns=["fits", "method", "variation"]))
    heights = [height for height, _ in parts]
    figure = plt.figure(figsize=(PAGE_WIDTH, 0.5 + sum(heights)))
    panels = figure.subfigures(len(parts), height_ratios=heights, squeeze=False)[:, 0]
    for panel, (_, draw) in zip(panels, parts, strict=True):
        draw(panel)
    shared_legend(figure, 4)
    return Drawing(figure, pd.concat({"short": short, "long": long}, names=["fits"]).reset_index("fits"))


def nearest_the_paper(printed: pd.DataFrame, rows: pd.DataFrame) -> Iterator[str]:
    """For each kind of token and length of fit: the best RA-SAE that is as stable as the paper's, beside TopK.

    R² depends on the tokens and their standardisation, so only its gap to TopK compares with the paper's.
    """
    papers = printed.set_index("metric")
    rows = rows[rows["method"].isin(_PAPERS) & ~rows["variation"].str.startswith(_UNLIKE_THE_AUTHORS)]

    def described(fit: pd.Series, topk: float) -> str:
        gap = fit["r2"] - topk
        beside = "" if pd.isna(gap) else f" ({abs(gap):.3f} {'below' if gap < 0 else 'above'} TopK's)"
        return (
            f"an R² of {fit['r2']:.3f}{beside}, a stability of {fit['stability']:.3f}, an OOD score of "
            f"{fit['ood_score']:.3f} and a stable rank of {fit['stable_rank']:.1f}."
        )

    yield f"The paper's RA-SAE has {described(papers['RA-SAE'], papers.loc['r2', 'TopK'])}"
    for (backbone, steps), own in rows.groupby(["backbone", "max_steps"], sort=False):
        fits = mean_and_spread(own, ["method", "variation"]).sort_values("r2")
        stable = fits[(fits["method"] == "RA-SAE") & (fits["stability"] >= papers.loc["stability", "RA-SAE"])]
        where = f"On {backbone}, after {steps:,} steps,"
        if stable.empty:
            yield f"{where} no RA-SAE of the authors' recipe is as stable."
        else:
            best, topk = stable.iloc[-1], fits.loc[fits["method"] == "TopK", "r2"].max()
            name = "base" if best["variation"] == backbone else best["variation"].removeprefix(f"{backbone}, ")
            yield f"{where} the best one that is as stable ({name}) has {described(best, topk)}"
