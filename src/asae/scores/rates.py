"""Choosing a factor on a method's learning rates, from the R² that each factor gave on validation images."""

import math
from collections.abc import Mapping

TIE = 0.001  # in R²


def best_factor(scores: Mapping[float, float]) -> float:
    """Of the factors that tie with the best, the nearest to 1, so that noise does not move the choice."""
    tied = [factor for factor, score in scores.items() if score >= max(scores.values()) - TIE]
    return min(tied, key=lambda factor: (abs(math.log(factor)), factor))


def next_factor(scores: Mapping[float, float]) -> float | None:
    """One step past the end of the grid, if the best factor lies there."""
    factors, best = sorted(scores), best_factor(scores)
    if len(factors) < 2 or best not in (factors[0], factors[-1]):
        return None
    neighbour = factors[1] if best == factors[0] else factors[-2]
    return float(f"{best * best / neighbour:.3g}")
