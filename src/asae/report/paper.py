"""The paper's setting and printed numbers, and the ways in which a study's setting can fall short of it."""

from collections.abc import Callable

import pandas as pd

from asae.study.networks import network
from asae.study.results import Study

TABLE1_ATOMS, TABLE1_ACTIVE = 2000, 200
HEAD_CLASSES = 1000


def as_in_table2(rows: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Adds the paper's name for each row as `role`, and its value as `printed`."""
    by_size = study.paper("table2").set_index(["backbone", "method"])
    printed, rows = by_size.rename(columns=lambda size: int(size.replace("k", "000"))).stack(), rows.copy()
    deltas = rows.reindex(columns=["delta"])["delta"].mask(rows["method"] == "A-SAE", 0)
    rows["role"] = rows["method"] + deltas.map(" (δ = {:g})".format, "ignore").fillna("")
    cells = [(network(row.backbone).family, row.role, row.n_components) for row in rows.itertuples()]
    return rows.assign(printed=pd.Series(map(printed.get, cells), rows.index, float))


# Each takes the rows that a claim compares. If they cannot test it, it says what would.
Check = Callable[[pd.DataFrame], str | None]


def among(*families: str) -> Check:
    def check(rows: pd.DataFrame) -> str | None:
        is_papers = network(rows["backbone"].iloc[0]).family in families
        return None if is_papers else f"the paper's backbone ({', '.join(families)})"

    return check


def table1_size(rows: pd.DataFrame) -> str | None:
    is_as_large = rows["n_components"].min() >= TABLE1_ATOMS and rows["top_k"].min() >= TABLE1_ACTIVE
    return None if is_as_large else f"the paper's {TABLE1_ATOMS:,} atoms and {TABLE1_ACTIVE} active codes"


def overcomplete(rows: pd.DataFrame) -> str | None:
    """Two atoms a feature count as the paper's regime, which has five."""
    width = network(rows["backbone"].iloc[0]).width or 0
    return None if rows["n_components"].min() >= 2 * width else f"{2 * width:,} atoms or more"


def every_class(rows: pd.DataFrame) -> str | None:
    present = rows["classes_present"].max()
    return None if present >= 0.9 * HEAD_CLASSES else f"images of nearly all classes, where ours have {present:,}"


def unsaturated(rows: pd.DataFrame) -> str | None:
    """Connectivity is near 0 once almost every pair of atoms fires together somewhere."""
    return None if rows.groupby("role")["value"].mean().max() >= 0.01 else "a setting in which the measure is not 0"


def findable_objects(rows: pd.DataFrame) -> str | None:
    ceiling = rows["ceiling"].iloc[0]
    return None if ceiling > 0.97 else f"objects that a linear probe finds, where it reaches {ceiling:.3f}"


def our_reading(_rows: pd.DataFrame) -> str:
    """Figure 11's order depends on it, and we chose our reading after seeing both."""
    return "knowing whether the paper's detectors drop the outliers or keep them"
