"""Each method that the tables compare, as one record. A profile's `methods` adds more."""

from collections.abc import Mapping
from typing import Any, NamedTuple

PRIMED = "Primed RA-SAE (ours)"
PRIMED_TWIN = "Primed TopK (ours)"
REFINED = "Refined primed RA-SAE (ours)"
REFINED_TOPK = "Refined TopK"
RIDGE = "TopK with ridge"
PAPER_TWIN = "TopK from centroids"
BY_AUTHORS = " (authors' recipe)"
AUTHORS = {name + BY_AUTHORS: name for name in ("TopK", "A-SAE", "RA-SAE")}  # each with its name in the paper
AUTHORS_TOPK, AUTHORS_A, AUTHORS_RA = AUTHORS
PROBE = "Linear probe (ceiling)"
EXPERIMENTS = ("table1", "sweeps", "plausibility", "identifiability", "concepts", "audit", "other_backbones")


class Method(NamedTuple):
    estimator: str
    parameters: Mapping[str, Any]
    experiments: tuple[str, ...] = ()  # those in which it has rows of its own


_COMPARED = ("table1", "sweeps", "identifiability")
_AUDITED = ("audit", "other_backbones")
_ADDED = ("table1", "identifiability", *_AUDITED)
_PAPERS = {"init": "centroids", "solver": "dense"}
# Those of the published results.
_THEIR_TRAINER = {"recipe": "paper", "learning_rate": 0.01, "encoder_norm": "none"}
_THEIR_HULL = _THEIR_TRAINER | {"encoder_norm": "batch", "log_multiplier": -3}
METHODS = {
    "Vanilla": Method("asae.SAE", {"activation": "relu"}, _COMPARED),
    "TopK": Method("asae.SAE", {}, (*_COMPARED, "concepts", *_AUDITED)),
    RIDGE: Method("asae.SAE", {"ridge": 0.1}, ("audit",)),
    "JumpReLU": Method("asae.SAE", {"activation": "jumprelu"}, _COMPARED),
    "Semi-NMF": Method("asae.SemiNMF", {}, _COMPARED + _AUDITED),
    "Convex-NMF": Method("asae.ConvexNMF", {"solver": "dense"}, _COMPARED),
    PAPER_TWIN: Method("asae.SAE", {"init": "centroids"}, _AUDITED),
    "A-SAE": Method("asae.ArchetypalSAE", _PAPERS | {"delta": 0.0}, ("sweeps", "identifiability", "audit")),
    "RA-SAE": Method("asae.ArchetypalSAE", _PAPERS, (*_COMPARED, "concepts", *_AUDITED)),
    AUTHORS_TOPK: Method("asae.SAE", _THEIR_TRAINER, _COMPARED),
    AUTHORS_A: Method("asae.ArchetypalSAE", _THEIR_HULL | {"delta": 0.0}, ("sweeps", "identifiability")),
    AUTHORS_RA: Method("asae.ArchetypalSAE", _THEIR_HULL | {"delta": 4.0}, _COMPARED),
    PRIMED_TWIN: Method("asae.SAE", {"init": "primed"}, ("audit",)),
    PRIMED: Method("asae.ArchetypalSAE", {}, EXPERIMENTS),
    REFINED_TOPK: Method("asae.SAE", {"refinements": 2}, _ADDED),
    REFINED: Method("asae.ArchetypalSAE", {"refinements": 2}, _ADDED),
}
_OTHER_ROWS = (PROBE, "K-Means", "PCA", "SVD", "ICA", "Sparse PCA", "Raw centroids", "Random atoms", "Always absent")
_TABLE_HEADINGS = ("Metric", "From", "step")
_DELTA = " (δ"


def methods_in(*experiments: str) -> list[str]:
    """The first experiment's, then any that only the later ones have."""
    return list(dict.fromkeys(name for one in experiments for name in METHODS if one in METHODS[name].experiments))


def paper_name(label: str) -> str:
    """What the paper calls this row of a table."""
    return label.replace(BY_AUTHORS, "")


def with_delta(method: str, delta: float) -> str:
    """The label of a row, where a table has one method at several δ."""
    return f"{method}{_DELTA} = {delta:g})"


def without_delta(label: str) -> str:
    return label.partition(_DELTA)[0]


def check_own_name(name: str) -> str:
    if name in (*METHODS, *_OTHER_ROWS, *_TABLE_HEADINGS) or _DELTA in name:
        raise ValueError("the tables already use that name. Choose another")
    if not (name[:1].isalnum() and name.isprintable() and len(name) <= 40):
        raise ValueError("a name begins with a letter or a digit, and is one line of 40 characters at most")
    return name
