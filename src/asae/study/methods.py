"""The names that tables and figures give to methods, and the estimator behind each."""

from typing import Any

OURS = "Anchored RA-SAE (ours)"
OUR_TWIN = "Anchored TopK (ours)"
PAPER_TWIN = "TopK from centroids"

METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "Vanilla": ("SAE", {"activation": "relu"}),
    "TopK": ("SAE", {}),
    "JumpReLU": ("SAE", {"activation": "jumprelu"}),
    "Semi-NMF": ("SemiNMF", {}),
    "Convex-NMF": ("ConvexNMF", {}),
    "A-SAE": ("ArchetypalSAE", {"init": "centroids", "delta": 0.0}),
    "RA-SAE": ("ArchetypalSAE", {"init": "centroids"}),
    PAPER_TWIN: ("SAE", {"init": "centroids"}),
    OURS: ("ArchetypalSAE", {}),
    OUR_TWIN: ("SAE", {"init": "anchors"}),
}


def uses_centroids(method: str) -> bool:
    """Only these methods differ between the shared and the independent protocol."""
    kind, settings = METHODS[method]
    return kind in ("ArchetypalSAE", "ConvexNMF") or "init" in settings
