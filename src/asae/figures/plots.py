"""The two kinds of plot that most experiments draw."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from asae.figures.style import colour, look


def curves(axis: Axes, means: pd.DataFrame, x: str, y: str) -> None:
    """A line for each method through the rows of `mean_and_spread`, with the standard deviation as bars."""
    for method, own in means.groupby("method", sort=False):
        bars = own[f"{y}_sd"].fillna(0)
        axis.errorbar(own[x], own[y], bars, label=method, elinewidth=0.7, **look(str(method)))


def dots(axis: Axes, rows: pd.DataFrame, by: str = "method") -> None:
    """A dot for every measurement, in its method's colour, and a tick at their mean."""
    style: dict[str, Any] = {"alpha": 0.7, "markeredgewidth": 0, "markersize": 5}
    for place, (_, runs) in enumerate(rows.groupby(by, sort=False)):
        axis.plot(runs["value"], [place] * len(runs), "o", color=colour(runs["method"].iloc[0]), **style)
        axis.plot(runs["value"].mean(), place, "|", color="black", markersize=10)
    axis.set_yticks(range(rows[by].nunique()), rows[by].unique())
    axis.set_ylim(rows[by].nunique() - 0.5, -0.5)
    axis.grid(axis="y", alpha=0.3)
    axis.locator_params(axis="x", nbins=4)
