"""Step 5: measure dictionaries and their codes."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "comparison": ["ood_score", "promise_scores", "splice_agreement", "training_course"],
    "convergence": ["TIES", "doubling", "reversals"],
    "detection": ["class_ap"],
    "diagnostics": ["binned_loss", "diagnose"],
    "geometry": ["course", "one_mean_r2", "references"],
    "matching": ["match_atoms"],
    "measures": ["MEASURES", "OF_PAIRS", "headings"],
    "metrics": [
        "coherence",
        "connectivity",
        "effective_rank",
        "max_cosine",
        "negative_interference",
        "stability",
        "stable_rank",
    ],
    "plausibility": ["head_scores", "present_classes"],
    "rates": ["TIE", "best_factor", "next_factor"],
    "reproducibility": ["TRUSTED_ABOVE", "atoms_in_space_of"],
    "supervised": ["FromObjects", "LinearProbe"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
