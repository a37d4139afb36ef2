"""The search for learning rates, and the check of convergence."""

import matplotlib.pyplot as plt
import pandas as pd

from asae.figures.style import PAGE_WIDTH, Drawing, log_scale, look, panel_grid, shared_legend


def fit_by_rate(rows: pd.DataFrame) -> Drawing:
    """Each method is drawn against its own best, and its chosen factor is ringed."""
    table = rows.query("metric == 'r2'")[["backbone", "method", "factor", "value", "chosen"]]
    table = table.rename(columns={"value": "r2"})
    if table["factor"].nunique() == 1:
        # Every method would be its own best, and all of them one dot.
        figure, axis = plt.subplots(figsize=(PAGE_WIDTH, 0.4))
        axis.text(0, 0.5, f"No search: every method has the factor {table['factor'].iloc[0]:g} on its default rates.")
        axis.set_axis_off()
        return Drawing(figure, table)
    lost = table.assign(lost=table["r2"] - table.groupby(["backbone", "method"])["r2"].transform("max"))
    panels = lost.groupby("backbone", sort=False)
    figure, axes = panel_grid(len(panels), 3, 2.6)
    for axis, (backbone, part) in zip(axes, panels, strict=True):
        for method, line in part.groupby("method", sort=False):
            axis.plot("factor", "lost", data=line.sort_values("factor"), label=method, linewidth=0.8, **look(method))
        axis.plot(
            "factor", "lost", "ko", data=part[part["chosen"]], fillstyle="none", markersize=8, mew=0.5, label="chosen"
        )
        log_scale(axis, "x", sorted(part["factor"].unique()))
        axis.set(title=backbone, xlabel="factor on the default rates")
    figure.supylabel("validation R², less the method's best", size=8)
    shared_legend(figure, 4)
    return Drawing(figure, table)


def change_by_method(changes: pd.DataFrame, limit: float) -> Drawing:
    """A panel for each check. Changes inside the band are as small as a tie between methods."""
    table = changes.query("metric == 'r2'")
    panels, methods = table.groupby(["backbone", "n_components", "steps"], sort=False), list(table["method"].unique())
    figure, axes = panel_grid(len(panels), 4, 0.8 + 0.16 * len(methods), sharex=True, sharey=True)
    for axis, ((backbone, atoms, steps), part) in zip(axes, panels, strict=True):
        axis.axvspan(-limit, limit, color="#eeeeee")
        for row in part.itertuples():
            axis.plot(row.change, methods.index(row.method), **look(row.method))
        axis.set_title(f"{backbone}\n{atoms} atoms, {steps:,} steps", size=7)
        axis.grid(axis="y", alpha=0.3)
        axis.locator_params(axis="x", nbins=3)
    axes[0].set_yticks(range(len(methods)), methods)
    axes[0].invert_yaxis()
    figure.supxlabel("change in held-out R² with twice the steps", size=8)
    return Drawing(figure, changes)
