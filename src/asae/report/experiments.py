"""Each experiment's results at every training length, in the one form that claims are judged on.

That is a row a measurement, with these columns beside the table's own:

| role | what a claim calls one side of its comparison |
| printed | the paper's value for the same quantity, if it gives one |
| is_paired | whether sample i of every role saw the same data |
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from asae.report.paper import network, printed_plausibility
from asae.study.methods import AUTHORS, AUTHORS_A, AUTHORS_RA, AUTHORS_TOPK, BY_AUTHORS, PROBE, paper_name, with_delta
from asae.study.paths import Study

Experiment = Callable[[Study], pd.DataFrame]
_FIT = ["backbone", "method", "n_components", "top_k", "batch_size"]
_NMFS = ["Semi-NMF", "Convex-NMF"]


def _form(rows: pd.DataFrame, **columns: object) -> pd.DataFrame:
    return rows.assign(**{"role": rows["method"].map(paper_name), "printed": np.nan, "is_paired": False} | columns)


def _with_other_lengths(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """Adds the same fits at the lengths that only the convergence stage has."""
    more = study.result("convergence").query("protocol == 'shared'").merge(rows[_FIT].drop_duplicates())
    at_length = [*_FIT, "max_steps"]
    more = more[~more.set_index(at_length).index.isin(rows.set_index(at_length).index)]
    return pd.concat([rows, more.drop_duplicates([*at_length, "metric", "sample"])], ignore_index=True)


def _extreme(rows: pd.DataFrame, column: str, role: str, *, best: bool = True) -> pd.DataFrame:
    """The rows of that column's value with the highest or the lowest mean."""
    chosen = rows.groupby(column)["value"].mean().agg("idxmax" if best else "idxmin")
    return _form(rows[rows[column] == chosen], role=role)


def table1_at_all_lengths(study: Study) -> pd.DataFrame:
    return _with_other_lengths(study, study.result("table1").query("protocol in ('shared', 'halved')"))


def table1(study: Study) -> pd.DataFrame:
    rows = table1_at_all_lengths(study)
    rows = _form(rows[rows["method"].isin([*AUTHORS, *_NMFS])])
    printed = study.paper("table1").set_index("metric").stack()
    return rows.assign(printed=printed.reindex(pd.MultiIndex.from_frame(rows[["metric", "role"]])).to_numpy())


def _at_one_sparsity(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """On each backbone, the sparsity with the most lengths, or else the largest."""
    rows = _with_other_lengths(study, rows)
    chosen = rows.groupby(["backbone", "top_k"], as_index=False)["max_steps"].nunique()
    chosen = chosen.sort_values(["max_steps", "top_k"]).drop_duplicates("backbone", keep="last")
    return rows.merge(chosen[["backbone", "top_k"]])


def sweeps(study: Study) -> pd.DataFrame:
    rows = study.result("sparsity").query("protocol == 'shared'")
    return _form(_at_one_sparsity(study, rows[rows["method"].isin(AUTHORS)]))


def at_equal_sparsity(study: Study) -> pd.DataFrame:
    """The NMFs use more codes than they were asked to. Each R² moves to that number along its line in Figure 2."""

    def by_fit(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.pivot_table("value", [*_FIT, "max_steps", "sample"], "metric", sort=False).reset_index()

    rows = study.result("sparsity").query("protocol == 'shared'")
    rows = rows[rows["method"].isin(["TopK", *_NMFS])]
    slopes = {
        line: np.polyfit(np.log(own["l0"]), own["r2"], 1)[0] if own["top_k"].nunique() > 1 else np.nan
        for line, own in by_fit(rows).groupby(["backbone", "method"])
    }
    fits = by_fit(_at_one_sparsity(study, rows))
    slope = [slopes[fit.backbone, fit.method] for fit in fits.itertuples()]
    return _form(fits, metric="r2", value=fits["r2"] + slope * np.log(fits["top_k"] / fits["l0"]))


def changed_images(study: Study) -> pd.DataFrame:
    rows = study.result("audit").query("method == 'TopK'")
    return _form(rows, role=rows["protocol"])


def relaxation(study: Study) -> pd.DataFrame:
    rows = study.result("delta").query("protocol == 'shared'")
    relaxed = rows[rows["method"] == AUTHORS_RA]
    sides = {"TopK": rows[rows["method"] == AUTHORS_TOPK]}
    for role, delta in {"smallest δ": relaxed["delta"].min(), "largest δ": relaxed["delta"].max()}.items():
        name = with_delta(AUTHORS_RA, delta) if delta else AUTHORS_A  # as the convergence stage has it
        sides[role] = relaxed[relaxed["delta"] == delta].assign(method=name)
    return pd.concat(_form(_with_other_lengths(study, side), role=role) for role, side in sides.items())


def plausibility(study: Study) -> pd.DataFrame:
    """By the paper's formula, at the largest size that it has too, or else at our largest."""
    rows = study.result("plausibility").query("metric in ('plausibility', 'halved_plausibility')")
    printed = printed_plausibility(study.paper("table2"))
    size = max(rows["n_components"], key=lambda atoms: (atoms in printed.index.levels[-1], atoms), default=0)
    rows = rows[(rows["n_components"] == size) & rows["method"].str.contains(BY_AUTHORS, regex=False)]
    cells = [(network(row.backbone).family, paper_name(row.method), size) for row in rows.itertuples()]
    return _form(rows, metric="plausibility", printed=list(map(printed.get, cells)))


def _by_set(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """Of our trainer's rows, in which TopK and the archetypal SAEs have the same input and the same encoder."""
    rows = rows[rows["method"].isin(["TopK", "A-SAE", "RA-SAE"])]
    rows = rows.groupby(["backbone", "method", "max_steps", "dataset"], sort=False)["paper_rule"].mean().reset_index()
    probe = study.result("identifiability").query(f"method == {PROBE!r}")
    ceilings = probe.groupby(["backbone", "dataset"])["held_out_rule"].mean().groupby("backbone").mean()
    printed = study.paper("table3").set_index("method").stack()
    return _form(
        rows.rename(columns={"dataset": "sample", "paper_rule": "value"}),
        metric="accuracy",
        is_paired=True,
        ceiling=rows["backbone"].map(ceilings),
        printed=[printed.get((row.method, network(row.backbone).family)) for row in rows.itertuples()],
    )


def objects(study: Study) -> pd.DataFrame:
    return _by_set(study, study.result("identifiability").assign(max_steps=study.params.identifiability.max_steps))


def objects_at_three_lengths(study: Study) -> pd.DataFrame:
    steps, rows = study.params.identifiability.max_steps, study.result("identifiability_search")
    lengths = {"A tenth of the steps": steps // 10, "Reference": steps, "Four times the steps": 4 * steps}
    return _by_set(study, rows.assign(max_steps=rows["variation"].map(lengths)).query("max_steps > 0"))


def distillation(study: Study) -> pd.DataFrame:
    """The paper describes two of its three detectors as removing the outliers, so the rivals are what they leave."""
    rows = study.result("distillation").query("metric == 'r2' and kept != 'outliers' and points != 'Random subset'")
    rows = rows[rows["method"] == AUTHORS_A]
    best = _extreme(rows[rows["points"] != "K-Means"], "points", "the best other")
    return pd.concat([_form(rows, role=rows["points"]), best])


def kernels(study: Study) -> pd.DataFrame:
    rows = study.result("kernels").query("metric == 'r2'")
    return pd.concat([_extreme(rows, "kernel", "best kernel"), _extreme(rows, "kernel", "worst kernel", best=False)])


def diagnostics(study: Study) -> pd.DataFrame:
    measured = []
    for _, run in study.result("diagnostics").groupby("sample"):
        panels = {name: panel.set_index("x")["value"] for name, panel in run.groupby("panel")}
        cosines, rates, errors = panels["cosine"], panels["firing"], panels["position"]
        scores = {
            "collinear": cosines[abs(cosines.index) > 0.5].sum(),
            "tail": rates.quantile(0.99) / rates.median() if rates.median() else np.nan,
            "unevenness": errors.std() / errors.mean(),
        } | ({"cls_excess": panels["cls"].iloc[0] - errors.max()} if "cls" in panels else {})
        measured += [run.iloc[0].to_dict() | {"metric": name, "value": value} for name, value in scores.items()]
    return _form(pd.DataFrame(measured).assign(method="RA-SAE"))
