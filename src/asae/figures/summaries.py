"""From one row a measurement to means with their spread, and a line on what was run."""

from collections.abc import Sequence

import pandas as pd


def values(rows: pd.DataFrame, metric: str, **where: object) -> pd.Series:
    """One metric's measurements."""
    wanted = {"metric": metric} | where
    return rows[(rows[list(wanted)] == pd.Series(wanted)).all(axis=1)]["value"]


def side_by_side(values: pd.Series) -> pd.DataFrame:
    """The index's last level as columns, with rows and columns in order of first appearance.

    Asking pandas 3.0 to unstack without sorting puts values under the wrong labels.
    """
    return values.unstack().reindex(index=values.index.droplevel(-1).unique(), columns=values.index.unique(-1))


def mean_and_spread(rows: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Columns such as `r2` and `r2_sd`: the mean and standard deviation over runs, or over pairs of runs."""
    grouped = rows.groupby([*by, "metric"], sort=False, dropna=False)["value"]
    means, spreads = side_by_side(grouped.mean()), side_by_side(grouped.std())
    return pd.concat([means, spreads.add_suffix("_sd")], axis=1).rename_axis(columns=None).reset_index()


def plus_minus(mean: float, spread: float | None = None, digits: int = 3) -> str:
    if pd.isna(mean):
        return "–"
    digits = 1 if abs(mean) >= 10 else digits
    return f"{mean:.{digits}f}" + ("" if pd.isna(spread) else f" ± {spread:.{digits}f}")


def beside(mean: float, spread: float, printed: float | None) -> str:
    """With the paper's value in brackets."""
    return plus_minus(mean, spread) + ("" if pd.isna(printed) else f" ({printed:.3g})")


def setting_of(rows: pd.DataFrame) -> str:
    """What a table's fits of the full length were run on, read from the table itself."""

    def span(column: str) -> str:
        low, high = rows[column].agg(["min", "max"])
        return f"{low:,.0f}" if low == high else f"{low:,.0f} to {high:,.0f}"

    if (rows := rows.query("length == 1 and steps > 0")).empty:
        return "Not run."
    return (
        f"{'; '.join(rows['network'].unique())}. {span('images')} training images; {span('n_components')} atoms, "
        f"{span('top_k')} active; {span('steps')} steps of {span('batch_size')} tokens; "
        f"{span('runs')} run{'s' * (span('runs') != '1')}."
    )
