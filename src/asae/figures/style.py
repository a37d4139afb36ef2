"""One look for every figure, and one colour and marker for every method."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from asae.figures.tables import write_csv

PAGE_WIDTH = 7.0  # inches
GREY = "#666666"
_LOOKS: dict[str, tuple[str, str]] = {}


def use_style(looks: Mapping[str, tuple[str, str]] | None = None) -> None:
    """`looks` has each method's colour and marker."""
    _LOOKS.update(looks or {})
    sizes = {"font.size": 8, "axes.titlesize": 8.5, "axes.labelsize": 8, "legend.fontsize": 7.5}
    sizes |= {"xtick.labelsize": 7, "ytick.labelsize": 7, "figure.titlesize": 9, "legend.title_fontsize": 7.5}
    sns.set_theme("paper", "ticks", font="DejaVu Sans", rc=sizes)
    mpl.rcParams.update(
        {
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.linewidth": 0.7,
            "legend.frameon": False,
            "lines.linewidth": 1.2,
            "lines.markersize": 4,
            "figure.constrained_layout.use": True,
            "pdf.fonttype": 42,
            # A dollar sign in a class name is a dollar sign.
            "text.parse_math": False,
        }
    )


def colour(method: str) -> str:
    return look(method)["color"]


def look(method: str) -> dict[str, Any]:
    return dict(zip(("color", "marker"), _LOOKS.get(method.partition(" (δ")[0], (GREY, "o")), strict=True))


def log_scale(axes: Axes, which: str, ticks: Any = None) -> None:
    """A logarithmic axis with plain numbers, since mathematical text is off."""
    getattr(axes, f"set_{which}scale")("log")
    axis: Axis = getattr(axes, f"{which}axis")
    if ticks is not None:
        axis.set_ticks(ticks)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def panel_grid(count: int, most_columns: int, row_height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A page's width of panels, in as many rows as they need."""
    n_columns = min(count, most_columns)
    n_rows = -(-count // n_columns)
    figure, axes = plt.subplots(
        n_rows, n_columns, figsize=(PAGE_WIDTH, 0.4 + row_height * n_rows), squeeze=False, **sharing
    )
    for spare in axes.flat[count:]:
        spare.remove()
    for axis in figure.axes:
        axis.tick_params(labelbottom=True)
    return figure, figure.axes


def shared_legend(figure: Figure, columns: int) -> None:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns, columnspacing=1.2)


def save_figure(figure: Figure, folder: Path, name: str, data: pd.DataFrame) -> None:
    """Write PNG, PDF and the plotted numbers."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=200)
    figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
    write_csv(folder / f"{name}.csv", data)
