"""What twice the steps would change. Each function reads the tidy table of fits at `length` 1 and 2."""

from collections.abc import Iterable
from itertools import combinations
from math import inf

import pandas as pd

from asae.scores.measures import MEASURES

# Methods this close have no order, and a metric that twice the steps move by less has converged.
TIES = {"r2": 0.005, "stability": 0.02}
SETTLED = TIES["r2"]
TABLE2_TIES = {"plausibility": 0.01, "r2": SETTLED}  # half the margin, as for R²
_CHECK = ["backbone", "n_components", "batch_size", "steps"]


def doubling(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each check, protocol, metric and method: its mean `once` and `twice`, and the `change`."""
    keys = [*_CHECK, "protocol", "metric", "method"]
    measured = rows[rows["metric"].isin(TIES)].assign(steps=lambda part: part["max_steps"] // part["length"])
    once, twice = (measured.query(f"length == {n}").groupby(keys, sort=False)["value"].mean() for n in (1, 2))
    return pd.DataFrame(
        {"once": once, "twice": twice.reindex(once.index), "change": twice - once}, once.index
    ).reset_index()


def reversals(rows: pd.DataFrame) -> pd.DataFrame:
    """Pairs of methods that swap places. A swap is `clear` unless they are tied at both lengths."""
    found, keys = [], [*_CHECK, "protocol", "metric"]
    for _, part in doubling(rows).groupby(keys, sort=False):
        for first, second in combinations(part.sort_values("once", ascending=False).to_dict("records"), 2):
            before, after = first["once"] - second["once"], first["twice"] - second["twice"]
            if before > 0 > after:
                place = {key: first[key] for key in keys} | {"ahead": first["method"], "behind": second["method"]}
                found.append(
                    place | {"once": before, "twice": after, "clear": max(before, -after) > TIES[first["metric"]]}
                )
    return pd.DataFrame(found, columns=[*keys, "ahead", "behind", "once", "twice", "clear"]).astype({"clear": bool})


def unconverged(
    rows: pd.DataFrame, backbone: str, methods: Iterable[str], tokens: float, metric: str = "r2", atoms: float = inf
) -> str | None:
    """Why a metric may still move in fits of this size. Of the checks that are no larger, the nearest decides."""
    checks, title = (
        doubling(rows).assign(tokens=lambda part: part["steps"] * part["batch_size"]),
        MEASURES[metric].title,
    )
    checks = checks[(checks["metric"] == metric) & (checks["n_components"] <= atoms)]
    for method in methods:
        own = checks[(checks["backbone"] == backbone) & (checks["method"] == method) & (checks["tokens"] <= tokens)]
        if own.empty:
            return f"{method} has no check that its {title} has converged on this backbone at this length"
        own = own[own["n_components"] == own["n_components"].max()]
        change = own.loc[own["tokens"] == own["tokens"].max(), "change"].abs().max()
        if not change < TIES[metric]:
            return f"{method} has not converged: twice the steps move its {title} by {change:.3f}"
    return None
