"""From one row a measurement to means with their spread, and a line on what was run."""

from collections.abc import Sequence

import pandas as pd

from asae.scores.measures import OF_PAIRS

_BY_AUTHORS = " (authors' recipe)"


def values(rows: pd.DataFrame, metric: str, by: str | list[str] = "sample", **where: object) -> pd.Series:
    """One metric's measurements, indexed so that differences pair like with like."""
    wanted = {"metric": metric} | where
    return rows[(rows[list(wanted)] == pd.Series(wanted)).all(axis=1)].set_index(by)["value"]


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


def by_authors(rows: pd.DataFrame) -> pd.Series:
    return rows["method"].str.endswith(_BY_AUTHORS)


def recipe_panels(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The recipes standardise differently, so each gets its own panel, in which methods have the paper's names."""
    theirs, named = by_authors(rows), rows.assign(method=rows["method"].str.removesuffix(_BY_AUTHORS))
    parts = {"the authors' recipe": named[theirs], "our trainer": named[~theirs]}
    return {title: part for title, part in parts.items() if len(part)}


def plus_minus(mean: float, spread: float | None = None, digits: int = 3) -> str:
    if pd.isna(mean):
        return "–"
    digits = 1 if abs(mean) >= 10 else digits
    return f"{mean:.{digits}f}" + ("" if pd.isna(spread) else f" ± {spread:.{digits}f}")


def run_on(profile: str, rows: pd.DataFrame) -> str:
    """What a table of measurements was run on, read from the table itself."""
    return f"Profile {profile}." if rows.empty else f"Profile {profile}: {setting_of(rows)}"


def setting_of(rows: pd.DataFrame) -> str:
    def span(column: str, among: pd.DataFrame = rows) -> str:
        low, high = among[column].min(), among[column].max()
        return f"{low:,.0f}" if low == high else f"{low:,.0f} to {high:,.0f}"

    runs = rows.loc[~rows["metric"].isin(OF_PAIRS)]
    if "protocol" in runs:  # a disjoint series has two fits for each of the profile's runs
        runs = runs.assign(sample=runs["sample"] // (1 + (runs["protocol"] == "disjoint")))
    n_runs = span("sample", runs.groupby(runs.get("method", "backbone"))[["sample"]].max() + 1)
    longest = rows.groupby("backbone")[["max_steps"]].max()
    return (
        f"{', '.join(rows['backbone'].unique())}; {span('images')} training images; "
        f"{span('n_components')} atoms, {span('top_k')} active; {span('max_steps', longest)} steps of "
        f"{span('batch_size')} tokens; {n_runs} run{'' if n_runs == '1' else 's'}."
    )
