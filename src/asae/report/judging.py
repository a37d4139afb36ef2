"""Measure each claim's effect on each backbone, at every training length, and apply the rule."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from asae.figures.findings import SHOWCASES
from asae.report import intervals
from asae.report.claims import CLAIMS, MAIN, Claim, Group
from asae.report.measures import MEASURES
from asae.report.paper import Check
from asae.report.rule import OPEN, Ruling, rule
from asae.study.networks import network
from asae.study.results import Study


def judge_all(study: Study, groups: Iterable[Group] = CLAIMS) -> pd.DataFrame:
    """A row for each claim and backbone that was measured. A profile that only shows the pipeline has no verdicts."""
    judged = []
    for group in groups:
        if (rows := study.read(group.table)).empty:
            continue
        rows = group.experiment(rows, study)
        usual = {"role": rows["method"], "printed": math.nan, "is_paired": False}
        rows = rows.assign(**{name: value for name, value in usual.items() if name not in rows})
        for claim in group.claims:
            for _, own in rows[rows["metric"] == claim.measure].groupby("backbone", sort=False):
                if found := judge(claim, own, group.needs):
                    judged.append({"key": claim.key, "source": group.source, **found})
    return pd.DataFrame(judged).drop(columns=list(Ruling._fields) if study.name in SHOWCASES else [])


def judge(claim: Claim, rows: pd.DataFrame, needs: Iterable[Check] = ()) -> dict[str, Any] | None:
    """`rows` have the claim's measure on one backbone. The values given are of the length with the most runs."""
    measure, roles = MEASURES[claim.measure], [role for role in (claim.own, claim.rival) if isinstance(role, str)]
    rows = rows[rows["role"].isin(roles) & (rows["value"] > (0 if measure.by_ratio else -math.inf))]
    lengths = {steps: own for steps, own in rows.groupby("steps") if own["role"].nunique() == len(roles)}
    if not lengths:
        return None
    printed = rows["printed"].astype(float).groupby(rows["role"]).mean()
    level = 0.0 if len(roles) == 2 else float(claim.rival or printed[claim.own])
    found = {steps: _effect(claim, own, roles, level) for steps, own in lengths.items()}
    steps = max(found, key=lambda steps: (found[steps].n_units, steps))
    shown, means = found[steps], lengths[steps].groupby("role")["value"].mean()

    sign, is_lead = (1 if claim.relation in ("higher", "no lower") else -1), claim.relation in ("higher", "lower")
    margin, reach = (math.log1p if measure.by_ratio else float)(measure.margin or 0), shown.high - shown.mean
    effects = pd.Series({steps: effect.mean for steps, effect in found.items()})
    ruling = rule(sign * effects, reach, margin, is_lead=is_lead)
    if lacking := [lack for check in (*needs, *claim.needs) if (lack := check(rows))]:
        ruling = Ruling(OPEN, "; ".join(filter(None, [*lacking, ruling.to_settle])))

    ahead = sign * shown.mean + (0 if is_lead else margin)
    direction = "as claimed" if ahead > reach else "against the claim" if ahead < -reach else "unclear"
    papers = printed[claim.own] - printed.get(claim.rival, math.nan)
    unit = np.exp if measure.by_ratio else float
    return {
        "claim": claim.statement,
        "backbone": rows["backbone"].iloc[0],
        "measure": measure.title,
        "own": claim.own,
        "rival": roles[1] if len(roles) == 2 else "",
        "paper_own": printed[claim.own],
        "paper_rival": printed.get(claim.rival, math.nan),
        "steps": int(steps),
        "here_own": means[claim.own],
        "here_rival": means.get(claim.rival, math.nan),
        "quantity": (" / " if measure.by_ratio else " − ").join(roles if len(roles) == 2 else [*roles, f"{level:g}"]),
        **dict(zip(("effect", "low", "high"), map(unit, shown[:3]), strict=True)),
        "by_length": ", ".join(f"{unit(effect):z.3f} at {steps:,.0f}" for steps, effect in effects.items()),
        "effects": effects.to_dict(),
        "needed": f"{'>' if sign > 0 else '<'} {unit(sign * margin * (1 if is_lead else -1)):z.3g}",
        "direction": direction,
        "size": _size(direction, math.nan if measure.by_ratio else shown.mean / papers) if is_lead else "",
        **ruling._asdict(),
    }


def _effect(claim: Claim, rows: pd.DataFrame, roles: list[str], level: float) -> intervals.Interval:
    """At one length: one side less the other, or less a level. Measures with no fixed scale go by their logarithms."""
    measure = MEASURES[claim.measure]
    sides = [rows[rows["role"] == role].sort_values("sample")["value"].to_numpy() for role in roles]
    sides = [np.log(side) if measure.by_ratio else side for side in sides]
    units = [intervals.by_run(side) if measure.of_pairs else side for side in sides]
    if len(units) == 1:
        return intervals.interval(units[0] - level)
    return intervals.interval(units[0] - units[1]) if rows["is_paired"].all() else intervals.difference(*units)


def _size(direction: str, share: float) -> str:
    """Of a lead, beside the paper's."""
    if direction == "against the claim":
        return "reversed"
    return "" if math.isnan(share) else f"{share:#.2g}× the paper's lead" if share > 0 else "no lead"


def main_claims(claims: pd.DataFrame) -> list[pd.DataFrame]:
    """The rows of each main claim. A backbone that the paper lacks stays only where there is no other."""
    is_papers = claims["backbone"].map(lambda name: network(name).family is not None)
    kept = claims[is_papers | ~is_papers.groupby(claims["key"]).transform("any")]
    return [kept[kept["key"] == key] for key in MAIN if key in set(kept["key"])]
