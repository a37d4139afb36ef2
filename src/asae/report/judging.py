"""Judge each claim on each backbone that its experiment ran on."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from asae.report.claims import CLAIMS, Claim, Group
from asae.report.experiments import by_recipe, convergence
from asae.report.paper import Check, Obstacle
from asae.scores import verdicts
from asae.scores.convergence import TABLE2_TIES, unconverged
from asae.scores.measures import MEASURES
from asae.study.paths import Study

SEPARATOR = "; "
SETTLED_ACCURACY = 0.02


def judge_all(study: Study, groups: Iterable[Group] = CLAIMS) -> pd.DataFrame:
    """A row a claim and backbone, under the authors' recipe if both sides have it.

    A claim whose methods or measure the profile lacks has none.
    """
    checks, judged = convergence(study), []
    for group in groups:
        rows = group.experiment(study)
        for claim in group.claims:
            roles = {claim.own, claim.rival or claim.own}
            compared = rows[(rows["metric"] == claim.measure) & rows["role"].isin(roles)]
            for _, own in compared.groupby("backbone", sort=False):
                if whole := [part for part in by_recipe(own) if set(part["role"]) == roles]:
                    found = judge(claim, whole[0], checks, group.needs)
                    judged.append({"key": claim.key, "source": group.source, **found})
    return pd.DataFrame(judged)


def judge(claim: Claim, rows: pd.DataFrame, checks: pd.DataFrame, needs: Iterable[Check] = ()) -> dict[str, Any]:
    """`rows` are the claim's two sides on one backbone, and `checks` is the table of convergence."""
    sides = [rows[rows["role"] == role] for role in (claim.own, claim.rival) if role]
    printed = [side["printed"].astype(float).mean() for side in sides]
    found, quantity, kind = _estimate(claim, sides)
    above, no_effect, bound = _threshold(claim, printed[0])
    seen = verdicts.reading(found, bound, above=above, no_effect=no_effect)
    is_absent = seen == verdicts.NOT_SEEN
    if_fair = claim.if_absent if is_absent else verdicts.VERDICTS[seen]

    obstacles = [one for check in (*needs, *claim.needs) if (one := check(rows))]
    if reason := _unsettled(claim, rows, checks, is_absent):
        obstacles.append(Obstacle("not converged", reason))
    if found.n_units < 2:
        obstacles.append(Obstacle("too few runs", "fewer than two measurements give no interval"))
    subject = " ".join(filter(None, [MEASURES[claim.measure].title, rows["scope"].iloc[0]]))
    means = [side["value"].mean() for side in sides]
    return {
        "claim": claim.statement,
        "backbone": rows["backbone"].iloc[0],
        "verdict": verdicts.NOT_TESTED if obstacles else if_fair,
        "seen": seen,
        "paper": "–" if np.isnan(printed).any() else " against ".join(f"{value:.4g}" for value in printed),
        "means": " against ".join(map(figure, means)),
        "ours": figure(found.mean) + (f" ({figure(found.low)} to {figure(found.high)})" if found.n_units > 1 else ""),
        "rule": f"{subject}: {quantity} {'>' if above else '<'} {bound:g}",
        "units": found.n_units,
        "interval": kind,
        "obstacles": SEPARATOR.join(one.name for one in obstacles),
        "why": SEPARATOR.join(one.reason for one in obstacles),
        "rival": sides[-1]["name"].iloc[0] if claim.rival else "",
    }


def figure(value: float) -> str:
    """Three decimals, or as many as a large or a tiny value needs."""
    if np.isnan(value):
        return "–"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:z.4f}" if abs(value) < 0.01 else f"{value:.3f}"


def _units(side: pd.DataFrame, of_pairs: bool) -> NDArray[np.float64]:
    """Independent values: one a run, a division of the images, or a set. Several settings of one are averaged."""
    values = side.groupby("sample")["value"].mean().to_numpy()
    if "protocol" in side and (side["protocol"] == "disjoint").all():
        return values if of_pairs else values.reshape(-1, 2).mean(axis=1)
    return verdicts.by_run(values) if of_pairs else values


def _estimate(claim: Claim, sides: list[pd.DataFrame]) -> tuple[verdicts.Interval, str, str]:
    """The interval, the quantity in words, and the kind of interval."""
    measure, names = MEASURES[claim.measure], [side["name"].iloc[0] for side in sides]
    units = [_units(side, measure.of_pairs) for side in sides]
    if len(sides) == 1:
        return verdicts.interval(units[0]), names[0], "one sample"
    if measure.by_ratio:
        return verdicts.ratio(*units), " / ".join(names), "unpaired"
    if shared := sides[0]["paired_by"].iloc[0]:
        return verdicts.interval(units[0] - units[1]), " − ".join(names), f"paired by {shared}"
    return verdicts.difference(*units), " − ".join(names), "unpaired"


def _threshold(claim: Claim, printed: float) -> tuple[bool, float | None, float]:
    """Whether the quantity must be above the bound, its value with no effect if a lead is claimed, and the bound."""
    measure, above = MEASURES[claim.measure], claim.relation in ("higher", "no lower")
    if claim.bound is not None:
        return above, None, claim.bound
    if measure.margin is None:
        raise ValueError(f"{claim.measure} has no margin, so the claim {claim.key} needs a bound.")
    level = float(measure.by_ratio) if claim.rival else printed
    bound = level + (measure.margin if claim.relation in ("higher", "no higher") else -measure.margin)
    return above, level if claim.relation in ("higher", "lower") else None, bound


def _unsettled(claim: Claim, rows: pd.DataFrame, checks: pd.DataFrame, is_absent: bool) -> str | None:
    """R² must have converged, and so must stability for a measure of pairs. Neither implies the other."""
    if claim.measure == "accuracy":
        # Short fits can hide a lead only if longer ones move towards it.
        if np.isnan(moved := rows["helped" if is_absent else "moved"].max()):
            return "this recipe has no check that its accuracy has converged"
        return f"four times the steps move an accuracy by {moved:.3f}" if moved >= SETTLED_ACCURACY else None
    if claim.measure == "plausibility" and rows["moved_r2"].notna().all():
        return _unsettled_in_table2(rows)
    tokens = (rows["max_steps"] * rows["batch_size"]).max()
    backbone, methods = rows["backbone"].iloc[0], rows["method"].unique()
    moving = partial(unconverged, checks, backbone, methods, tokens, atoms=rows["n_components"].max())
    return (MEASURES[claim.measure].of_pairs and moving("stability")) or moving("r2")


def _unsettled_in_table2(rows: pd.DataFrame) -> str | None:
    for measure, tie in TABLE2_TIES.items():
        name, moved = rows.nlargest(1, f"moved_{measure}")[["name", f"moved_{measure}"]].iloc[0]
        if moved >= tie:
            return f"{name} has not converged: twice the steps move its {MEASURES[measure].title} by {moved:.3f}"
    return None
