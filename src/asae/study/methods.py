"""The names that tables and figures give to methods, and the estimator behind each."""

from typing import Any

PRIMED = "Primed RA-SAE (ours)"
PRIMED_TWIN = "Primed TopK (ours)"
RIDGE = "TopK with ridge"
OURS = "Anchored RA-SAE (ours)"  # not the default: studies from version 0.1 know it by this name
OUR_TWIN = "Anchored TopK (ours)"
PAPER_TWIN = "TopK from centroids"
PROBE = "Linear probe (ceiling)"

METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "Vanilla": ("SAE", {"activation": "relu"}),
    "TopK": ("SAE", {}),
    "JumpReLU": ("SAE", {"activation": "jumprelu"}),
    "Semi-NMF": ("SemiNMF", {}),
    "Convex-NMF": ("ConvexNMF", {"solver": "dense"}),
    "A-SAE": ("ArchetypalSAE", {"init": "centroids", "solver": "dense", "delta": 0.0}),
    "RA-SAE": ("ArchetypalSAE", {"init": "centroids", "solver": "dense"}),
    PAPER_TWIN: ("SAE", {"init": "centroids"}),
    RIDGE: ("SAE", {"ridge": 0.1}),
    PRIMED: ("ArchetypalSAE", {}),
    PRIMED_TWIN: ("SAE", {"init": "primed"}),
    OURS: ("ArchetypalSAE", {"init": "anchors", "pull": 0.01}),
    OUR_TWIN: ("SAE", {"init": "anchors"}),
}
COMPARED = ("Vanilla", "TopK", "JumpReLU", "Semi-NMF", "Convex-NMF", "A-SAE", "RA-SAE", PRIMED)


def methods_on(is_lead: bool) -> tuple[str, ...]:
    """Every method that some experiment fits on such a backbone."""
    return (*COMPARED, PAPER_TWIN, *((RIDGE, PRIMED_TWIN) if is_lead else ()))


def uses_centroids(method: str) -> bool:
    """Only these methods differ between the shared and the independent protocol."""
    kind, settings = METHODS[method]
    return kind in ("ArchetypalSAE", "ConvexNMF") or "init" in settings
