"""Each experiment's result table, in the one form that claims are judged on.

That is a row a measurement, with these columns beside the table's own:

| role | what a claim calls one side of its comparison, such as "best other" |
| name | what that turned out to be, for the printed rule |
| recipe | of the SAE, if the row is one's. A claim never compares two recipes. |
| scope | what the values were averaged over or restricted to |
| paired_by | the data that sample i of every role shares, if any |
| printed | the paper's value for the same quantity, if it gives one |
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from asae.report.paper import network, printed_plausibility
from asae.scores.convergence import TABLE2_TIES
from asae.study.methods import (
    AUTHORS_RA,
    METHODS,
    PRIMED,
    PROBE,
    REFINED,
    paper_name,
    recipe_of,
    with_delta,
    without_delta,
)
from asae.study.paths import Study

Experiment = Callable[[Study], pd.DataFrame]
_RESEEDING = " with K-Means reseeded"
RESEEDED = "RA-SAE" + _RESEEDING
BEST_OTHER = "best other"
_ARCHETYPAL = ["A-SAE", "RA-SAE"]
_ROW_OF_TABLE2 = ["backbone", "method", "n_components"]


def _form(rows: pd.DataFrame, scope: str | pd.Series = "", **columns: object) -> pd.DataFrame:
    formed = rows.assign(scope=scope, paired_by="", printed=np.nan, name=rows["method"]).assign(**columns)
    formed["recipe"] = formed["method"].map(recipe_of)
    return formed if "role" in columns else formed.assign(role=formed["name"].map(paper_name))


def by_recipe(rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The rows that may be compared with each other: first the authors' recipe's, and then our trainer's."""
    for recipe in ("paper", "default"):
        yield rows[rows["recipe"].isin([recipe, ""])].assign(recipe=recipe)


def _extreme(rows: pd.DataFrame, role: str, *, best: bool = True) -> pd.DataFrame:
    """On each backbone and under each recipe, the rows of the name with the highest or lowest mean."""
    rows = pd.concat(by_recipe(rows), ignore_index=True)
    means = rows.groupby(["backbone", "recipe", "name"])["value"].transform("mean")
    extreme = means.groupby([rows["backbone"], rows["recipe"]]).agg("idxmax" if best else "idxmin")
    return rows.merge(rows.loc[extreme, ["backbone", "recipe", "name"]]).assign(role=role)


def table1(study: Study) -> pd.DataFrame:
    rows = _form(study.result("table1").query("protocol == 'shared'"), "with shared centroids")
    printed = study.paper("table1").set_index("metric").stack()
    return rows.assign(printed=printed.reindex(pd.MultiIndex.from_frame(rows[["metric", "role"]])).to_numpy())


def convergence(study: Study) -> pd.DataFrame:
    """The fits at `length` 1 and 2: those of that stage, and Table 1's beside the same with half the steps."""
    rows = study.result("table1")
    halved = rows[rows["protocol"] == "halved"].assign(protocol="shared", length=1)
    whole = rows[(rows["protocol"] == "shared") & rows["method"].isin(halved["method"])].assign(length=2)
    return pd.concat([study.result("convergence"), halved, whole], ignore_index=True)


def over_sparsities(study: Study) -> pd.DataFrame:
    rows = study.result("sparsity")
    rows = rows[(rows["protocol"] == "shared") | (rows["method"].map(paper_name) == "RA-SAE")]
    counts = rows.query("metric == 'l0'").groupby(["backbone", "method", "top_k"], as_index=False)["value"].mean()
    used = (counts["value"] / counts["top_k"]).groupby([counts["backbone"], counts["method"]]).min()
    rows = rows.join(used.rename("codes_used"), on=["backbone", "method"])
    rows["gain_from_delta"] = rows["method"].map({AUTHORS_RA: _gain_from_a_larger_delta(study)})
    scope = f"averaged over {', '.join(map(str, rows['top_k'].unique()))} active codes"
    return _form(rows, scope, name=rows["method"].where(rows["protocol"] == "shared", rows["method"] + _RESEEDING))


def _gain_from_a_larger_delta(study: Study) -> float:
    """The most R² that the authors' RA-SAE gains in Figure 4 beyond its usual δ."""
    rows = study.result("delta").query("protocol == 'shared' and metric == 'r2'")
    curve = rows[rows["method"] == AUTHORS_RA].groupby("delta")["value"].mean()
    usual = METHODS[AUTHORS_RA].parameters["delta"]
    beyond = curve[curve.index > usual]
    return float(beyond.max() - np.interp(usual, curve.index, curve)) if len(beyond) else np.nan


def at_equal_sparsity(study: Study) -> pd.DataFrame:
    """R² at the same measured numbers of active codes, interpolated within the range that every run covers."""
    rows = study.result("sparsity").query("protocol == 'shared' and method in ('TopK', 'Semi-NMF', 'Convex-NMF')")
    keys = ["backbone", "method", "sample", "n_components", "max_steps", "batch_size"]
    fits, matched = rows.pivot_table("value", [*keys, "top_k"], "metric", sort=False).reset_index(), []
    for _, own in fits.groupby("backbone", sort=False):
        runs = own.sort_values("l0").groupby(keys)
        low, high = runs["l0"].min().max(), runs["l0"].max().min()
        counts = np.log(np.unique(own["top_k"].clip(low, high)))
        for key, run in runs:
            value = np.interp(counts, np.log(run["l0"]), run["r2"]).mean() if low <= high else np.nan
            matched.append(dict(zip(keys, key, strict=True)) | {"metric": "r2", "value": value})
    return _form(pd.DataFrame(matched), "at equal measured numbers of active codes")


def relaxation(study: Study) -> pd.DataFrame:
    rows = study.result("delta").query("protocol == 'shared' and solver != 'sparse'")
    parts = [_form(rows.query("solver == 'free'"))]
    for role, delta in {"smallest δ": rows["delta"].min(), "largest δ": rows["delta"].max()}.items():
        end = rows[rows["delta"] == delta]
        method = end["method"].str.replace("RA-SAE", _ARCHETYPAL[bool(delta)])
        checked = method.apply(with_delta, delta=delta) if delta else method  # another δ may converge sooner
        parts.append(_form(end, role=role, name=method + f" at δ = {delta:g}", method=checked))
    return pd.concat(parts).assign(scope="with shared centroids")


def plausibility(study: Study) -> pd.DataFrame:
    """By the paper's formula, at the sizes that it has too, or else at our largest."""
    measured = study.result("plausibility")
    rows = measured.query("metric == 'plausibility'")
    rows = rows.join(_moved_from_half_the_steps(measured), on=_ROW_OF_TABLE2)
    printed = printed_plausibility(study.paper("table2"))
    in_both = rows["n_components"].isin(printed.index.unique(-1))
    rows = rows[in_both if in_both.any() else rows["n_components"] == rows["n_components"].max()]
    scope = f"over all classes, with {', '.join(f'{size:,}' for size in rows['n_components'].unique())} atoms"
    rows = _form(rows, scope, method=list(map(without_delta, rows["method"])))
    return rows.assign(
        printed=[printed.get((network(row.backbone).family, row.role, row.n_components)) for row in rows.itertuples()]
    )


def _moved_from_half_the_steps(measured: pd.DataFrame) -> pd.DataFrame:
    """For each row of Table 2, how far its first run is from a fit half as long, if there is one."""
    first = measured.query("sample == 0").groupby([*_ROW_OF_TABLE2, "metric"])["value"].mean().unstack()
    absent = pd.Series(np.nan, first.index)
    return pd.DataFrame(
        {f"moved_{name}": first.get(name, absent) - first.get(f"halved_{name}", absent) for name in TABLE2_TIES}
    ).abs()


def identifiability(study: Study) -> pd.DataFrame:
    by_set = study.result("identifiability").groupby(["backbone", "method", "dataset"], sort=False)
    rows = by_set[["paper_rule", "held_out_rule"]].mean().reset_index()
    rows = rows.rename(columns={"dataset": "sample", "paper_rule": "value"}).assign(metric="accuracy")
    ceilings = rows[rows["method"] == PROBE].groupby("backbone")["held_out_rule"].mean()
    printed = study.paper("table3").set_index("method")
    printed.loc[BEST_OTHER] = printed.drop(_ARCHETYPAL).max()
    rows = _form(rows, "by the paper's rule", paired_by="set of collages", ceiling=rows["backbone"].map(ceilings))
    not_baselines = [*_ARCHETYPAL, PRIMED, REFINED, PROBE, *map(paper_name, study.params.methods)]
    baselines = rows[~rows["role"].isin(not_baselines)]
    rows = pd.concat([rows, _extreme(baselines, BEST_OTHER)])
    cells, changes = printed.stack(), _changes_by_longer_fits(study)
    return rows.assign(
        printed=[cells.get((row.role, network(row.backbone).family)) for row in rows.itertuples()],
        moved=rows["recipe"].map(changes.abs().max()),
        helped=rows["recipe"].map(changes.mul(np.where(changes.index.isin(_ARCHETYPAL), 1, -1), axis=0).max()),
    )


def _changes_by_longer_fits(study: Study) -> pd.DataFrame:
    """What four times the steps add to an accuracy, if that was tried: a row a method, and a column a recipe."""
    means = study.result("identifiability_search").pivot_table("paper_rule", "variation", "method")
    variations = {
        "default": ["Reference", "Four times the steps"],
        "paper": ["The authors' recipe", "The authors' recipe, four times the steps"],
    }
    return pd.DataFrame({recipe: means.reindex(pair).diff().iloc[-1] for recipe, pair in variations.items()})


def distillation(study: Study) -> pd.DataFrame:
    rows = study.result("distillation").query("metric == 'r2'")
    names = rows["points"] + (", " + rows["kept"]).where(rows["kept"] != "all", "")
    rows = _form(rows, "of " + rows["method"], name=names)
    others = rows[rows["points"] != "K-Means"]
    # The paper describes two of its three detectors as removing the outliers.
    papers = others[(others["points"] != "Random subset") & (others["kept"] != "outliers")]
    return pd.concat([rows, _extreme(others, BEST_OTHER), _extreme(papers, "best of the paper's others")])


def kernels(study: Study) -> pd.DataFrame:
    rows = study.result("kernels").query("metric == 'r2'")
    rows = _form(rows, "of JumpReLU", name=rows["kernel"])
    return pd.concat([_extreme(rows, "best kernel"), _extreme(rows, "worst kernel", best=False)])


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


def _audit(study: Study, protocol: str, scope: str) -> pd.DataFrame:
    rows = pd.concat(part for part in map(study.result, ("audit", "audit_others")) if len(part))
    return _form(rows[rows["protocol"] == protocol], scope)


def shared_centroids(study: Study) -> pd.DataFrame:
    return _audit(study, "shared", "with shared centroids")


def resampled_images(study: Study) -> pd.DataFrame:
    return _audit(study, "resampled", "on resampled images")


def disjoint_halves(study: Study) -> pd.DataFrame:
    return _audit(study, "disjoint", "on disjoint halves").assign(paired_by="division of the images")
