"""Each experiment's results at every training length, in the one form that claims are judged on.

That is a row a measurement, with these columns beside the table's own:

| role | what a claim calls one side of its comparison: by default the method |
| printed | the paper's value for the same quantity, if it gives one |
| is_paired | whether sample i of every role saw the same data |
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from asae.report.paper import as_in_table2
from asae.study.methods import PROBE
from asae.study.networks import network
from asae.study.results import Study

Experiment = Callable[[pd.DataFrame, Study], pd.DataFrame]


def _with_most_lengths(rows: pd.DataFrame, size: str) -> pd.DataFrame:
    """On each backbone, the rows of that size which has the most lengths, or else of the largest."""
    chosen = rows.groupby(["backbone", size], as_index=False)["length"].nunique()
    return rows.merge(chosen.sort_values(["length", size]).drop_duplicates("backbone", keep="last")[["backbone", size]])


def _extreme(rows: pd.DataFrame, column: str, role: str, which: str) -> pd.DataFrame:
    """The rows of that column's value with the highest or the lowest mean."""
    return rows[rows[column] == rows.query("length == 1").groupby(column)["value"].mean().agg(which)].assign(role=role)


def table1(rows: pd.DataFrame, study: Study) -> pd.DataFrame:
    printed = study.paper("table1").set_index("metric").stack()
    return rows.assign(printed=printed.reindex(pd.MultiIndex.from_frame(rows[["metric", "method"]])).to_numpy())


def sweeps(rows: pd.DataFrame, _: Study) -> pd.DataFrame:
    return _with_most_lengths(rows, "top_k")


def at_equal_sparsity(rows: pd.DataFrame, _: Study) -> pd.DataFrame:
    """An NMF may use more codes than it was asked to. Its R² then moves to that number along its line in Figure 2."""
    keys = ["backbone", "method", "n_components", "top_k", "length", "steps", "sample"]
    rows = rows.query("method in ('TopK', 'Semi-NMF', 'Convex-NMF')")
    fits = rows.pivot_table("value", keys, "metric", sort=False).dropna(subset="r2").reset_index()
    slopes = {
        line: np.polyfit(np.log(own["l0"]), own["r2"], 1)[0] if own["l0"].nunique() > 1 else np.nan
        for line, own in fits.query("length == 1").groupby(keys[:2])
    }
    fits = _with_most_lengths(fits, "top_k")
    slope = [slopes[fit.backbone, fit.method] for fit in fits.itertuples()]
    return fits.assign(metric="r2", value=fits["r2"] + slope * np.log(fits["top_k"] / fits["l0"]).clip(upper=0))


def changed_images(rows: pd.DataFrame, _: Study) -> pd.DataFrame:
    return rows.assign(role=rows["variation"]).query("method == 'TopK'")


def relaxation(rows: pd.DataFrame, _: Study) -> pd.DataFrame:
    ends = {rows["delta"].min(): "smallest δ", rows["delta"].max(): "largest δ"}
    return rows.assign(role=rows["delta"].map(ends).fillna(rows["method"]))


def plausibility(rows: pd.DataFrame, study: Study) -> pd.DataFrame:
    return as_in_table2(_with_most_lengths(rows, "n_components"), study)


def objects(rows: pd.DataFrame, study: Study) -> pd.DataFrame:
    """On the backbones that have the most lengths."""
    lengths = rows.groupby("backbone")["length"].transform("nunique")
    rows, printed = (
        rows[(lengths == lengths.max()) & ~rows["is_check"]],
        study.paper("table3").set_index("method").stack(),
    )
    ceilings = rows.query(f"method == {PROBE!r} and metric == 'held_out_accuracy'").groupby("backbone")["value"].mean()
    cells = [printed.get((row.method, network(row.backbone).family)) for row in rows.itertuples()]
    return rows.assign(is_paired=True, ceiling=rows["backbone"].map(ceilings), printed=cells)


def distillation(rows: pd.DataFrame, _: Study) -> pd.DataFrame:
    """The paper describes two of its three detectors as removing the outliers, so the rivals are what they leave."""
    rows = rows.query("metric == 'r2' and kept != 'outliers' and points != 'Random subset'")
    best = _extreme(rows[rows["points"] != "K-Means"], "points", "the best other", "idxmax")
    return pd.concat([rows.assign(role=rows["points"]), best])


def kernels(rows: pd.DataFrame, _: Study) -> pd.DataFrame:
    ends = {"best kernel": "idxmax", "worst kernel": "idxmin"}
    return pd.concat(_extreme(rows.query("metric == 'r2'"), "kernel", role, which) for role, which in ends.items())


def diagnostics(rows: pd.DataFrame, _: Study) -> pd.DataFrame:
    measured = []
    for _key, run in rows.groupby(["steps", "sample"]):
        panels = {name: panel.set_index("x")["value"] for name, panel in run.groupby("metric")}
        cosines, rates, errors = panels["cosine"], panels["firing"], panels["position"]
        scores = {
            "collinear": cosines[abs(cosines.index) > 0.5].sum(),
            "tail": rates.quantile(0.99) / rates.median() if rates.median() else np.nan,
            "unevenness": errors.std() / errors.mean(),
        } | ({"cls_excess": panels["cls"].iloc[0] - errors.max()} if "cls" in panels else {})
        measured += [run.iloc[0].to_dict() | {"metric": name, "value": value} for name, value in scores.items()]
    return pd.DataFrame(measured)
