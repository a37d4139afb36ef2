"""What twice the steps would change. Each function reads the tidy table of fits at `length` 1 and 2."""

from itertools import combinations

import pandas as pd

# Methods this close have no order.
TIES = {"r2": 0.005, "stability": 0.02}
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
