"""The paper's twelve metrics: plain functions on arrays, with atoms in rows, each returning a float."""

from asae.scores.metrics import (
    coherence,
    connectivity,
    dead_codes,
    effective_rank,
    identifiability,
    max_cosine,
    negative_interference,
    ood_score,
    plausibility,
    r2,
    stability,
    stable_rank,
)

__all__ = [
    "coherence",
    "connectivity",
    "dead_codes",
    "effective_rank",
    "identifiability",
    "max_cosine",
    "negative_interference",
    "ood_score",
    "plausibility",
    "r2",
    "stability",
    "stable_rank",
]
