"""One look for every figure, and one colour and marker for every method."""

import textwrap
from collections.abc import Iterable
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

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
# From the colour-blind-safe palettes of Okabe and Ito, and of Paul Tol. Markers carry the same information.
_LOOKS = {
    "Vanilla": ("#56B4E9", "v"),
    "TopK": ("#0072B2", "o"),
    "JumpReLU": ("#009E73", "^"),
    "Semi-NMF": ("#999933", "P"),
    "Convex-NMF": ("#777777", "X"),
    "A-SAE": ("#E69F00", "s"),
    "RA-SAE": ("#D55E00", "D"),
    "TopK (authors' recipe)": ("#004488", "8"),
    "A-SAE (authors' recipe)": ("#997700", "H"),
    "RA-SAE (authors' recipe)": ("#993300", "d"),
    "TopK from centroids": ("#332288", "h"),
    "TopK with ridge": ("#44AA99", "<"),
    "Primed TopK (ours)": ("#CC79A7", "p"),
    "Primed RA-SAE (ours)": ("#882255", "*"),
    "Refined TopK": ("#6699CC", "o"),
    "Refined primed RA-SAE (ours)": ("#CC6677", "*"),
}
_SPARE_LOOKS = (
    ("#000000", "s"),
    ("#EE3377", "^"),
    ("#DDCC77", "D"),
    ("#663333", "v"),
    ("#AA4499", "P"),
    ("#225555", "X"),
)


class Drawing(NamedTuple):
    figure: Figure
    data: pd.DataFrame  # the plotted numbers


def use_style(own_methods: Iterable[str] = ()) -> None:
    """`own_methods` get the spare looks, in order."""
    _LOOKS.update(zip(own_methods, cycle(_SPARE_LOOKS), strict=False))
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
    shade, marker = _LOOKS.get(method.partition(" (δ")[0], (GREY, "o"))
    return {"color": shade, "marker": marker, "markersize": 7 if marker == "*" else 4}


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


def save_figure(figure: Figure, folder: Path, name: str, data: pd.DataFrame, note: str) -> None:
    """Write PNG, PDF and the plotted numbers. `note` says, under the figure, what it was run on."""
    wrapped = textwrap.fill(note, int(figure.get_figwidth() * 23))
    figure.text(0.005, -0.01, wrapped, fontsize=6, color=GREY, va="top")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=200, bbox_inches="tight")
    figure.savefig(folder / f"{name}.pdf", dpi=150, bbox_inches="tight", metadata={"CreationDate": None})
    write_csv(folder / f"{name}.csv", data)
