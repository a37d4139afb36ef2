"""Each measure, once: how it is computed, which tables have it, and how claims about it are judged."""

from collections.abc import Callable
from typing import Any, NamedTuple

from asae import scores  # it imports on first use, so drawing needs no torch


class Measure(NamedTuple):
    title: str
    # Of a `scoring.Run`, or of a `scoring.Pair` if `of_pairs`. Without one, a single experiment computes it.
    function: Callable[[Any], float] | None = None
    # Its heading in each experiment's table, or None if that experiment leaves it out. With "" it is only recorded.
    table1: str | None = None
    audit: str | None = None
    geometry: str | None = None
    of_pairs: bool = False
    # The least difference that would matter to someone who chooses a method, whoever makes the claim.
    margin: float | None = None
    # For a measure with no fixed scale, the margin is a share of the rival's value.
    by_ratio: bool = False


def _of_pairs(title: str, function: Callable[[Any], float], **more: Any) -> Measure:
    return Measure(title, function, of_pairs=True, **more)


MEASURES = {
    "r2": Measure("R²", lambda run: run.summary["r2"], "R² ↑", "R²", "R²", margin=0.01),
    "one_mean_r2": Measure(
        "R² against one mean",
        lambda run: scores.one_mean_r2(run.model, run.images.held_out, run.summary["error"]),
        table1="R², against one mean ↑",
        geometry="R², one mean",
    ),
    "error": Measure("mean squared error", lambda run: run.summary["error"], "", ""),
    "median_error": Measure("median token's error", lambda run: run.summary["median_error"], "", ""),
    "l0": Measure("active codes", lambda run: run.summary["l0"], "Active codes", "", "Active"),
    "dead_codes": Measure("dead codes", lambda run: run.summary["dead_codes"], "Dead codes ↓", "Dead", ""),
    "stability": _of_pairs(
        "stability",
        lambda pair: scores.stability(*pair.atoms),
        table1="Stability ↑",
        audit="Stability",
        geometry="Stability",
        margin=0.1,
    ),
    "signed_stability": _of_pairs(
        "signed stability",
        lambda pair: scores.match_atoms(*pair.atoms, signed=True).cosines.mean(),
        table1="Stability, signed ↑",
        geometry="Signed",
    ),
    "max_cosine": _of_pairs("max cosine", lambda pair: scores.max_cosine(*pair.atoms), table1="Max cosine ↑"),
    "null_stability": _of_pairs("stability of random atoms", lambda pair: pair.guards["null_stability"], audit="Null"),
    "centred": _of_pairs("centred stability", lambda pair: pair.guards["centred"], audit="Centred"),
    "matched": _of_pairs("share of close matches", lambda pair: pair.guards["matched"], audit="Matched"),
    "code_correlation": _of_pairs(
        "correlation of matched codes", lambda pair: pair.guards["code_correlation"], audit="Code corr."
    ),
    "ood_score": Measure(
        "OOD score", lambda run: scores.ood_score(run.model, run.images.train), "OOD score ↓", "OOD", "OOD", margin=0.05
    ),
    "stable_rank": Measure(
        "stable rank",
        lambda run: scores.stable_rank(run.atoms),
        "Stable rank ↓",
        "Stable rank",
        "Stable rank",
        margin=0.1,
        by_ratio=True,
    ),
    "effective_rank": Measure(
        "effective rank",
        lambda run: scores.effective_rank(run.atoms),
        "Effective rank ↓",
        geometry="",
        margin=0.05,
        by_ratio=True,
    ),
    "coherence": Measure("coherence", lambda run: scores.coherence(run.atoms), "Coherence ↓", geometry=""),
    "connectivity": Measure("connectivity", lambda run: scores.connectivity(run.codes), "Connectivity ↑", margin=0.02),
    "negative_interference": Measure(
        "negative interference",
        lambda run: scores.negative_interference(run.codes, run.atoms),
        "Negative interference, over TopK's ↓",
        margin=0.1,
        by_ratio=True,
    ),
    "drift": Measure("drift from the start", lambda run: run.drift, audit="Drift", geometry="Drift"),
    "largest_weight": Measure(
        "median atom's largest weight", lambda run: run.largest_weight, geometry="Largest weight"
    ),
    "class_ap": Measure(
        "class AP",
        lambda run: scores.class_ap(run.model, run.images.some_train, run.images.held_out),
        audit="Class AP",
    ),
    "agreement": Measure(
        "top class kept", lambda run: scores.splice_agreement(run.model, run.images.held_out), audit="Top-1 kept"
    ),
    "plausibility": Measure("plausibility", margin=0.02),
    "accuracy": Measure("accuracy", margin=0.05),
    "collinear": Measure("share of pairs of atoms with |cos| above 0.5"),
    "tail": Measure("99th percentile of the firing rates, over their median"),
    "unevenness": Measure("standard deviation of the patches' errors, over their mean"),
    "cls_excess": Measure("error of the CLS token, less that of the worst patch"),
}
OF_PAIRS = tuple(name for name, measure in MEASURES.items() if measure.of_pairs)


def headings(table: str) -> dict[str, str]:
    """Those of the measures that "table1", "audit" or "geometry" shows."""
    return {name: heading for name, measure in MEASURES.items() if (heading := getattr(measure, table))}
