"""One rule for turning measurements into a verdict on a claim."""

import operator
from collections.abc import Iterable

import numpy as np

HOLDS, FAILS, OPEN = "holds", "doesn't hold", "inconclusive at this scale"
_COMPARISONS = {">": operator.gt, "<": operator.lt, ">=": operator.ge}


def judge(samples: Iterable[float], comparison: str, threshold: float) -> dict[str, str]:
    """A claim holds if every sample passes, and fails if none does. Fewer than two samples settle nothing."""
    values = np.array([value for value in samples if np.isfinite(value)])
    passed = _COMPARISONS[comparison](values, threshold)
    is_unanimous = len(values) >= 2 and passed.any() == passed.all()
    verdict = (HOLDS if passed.all() else FAILS) if is_unanimous else OPEN
    ours = f"{values.mean():.3g} ({values.min():.3g} to {values.max():.3g})" if len(values) else "not measurable"
    return {"ours": ours, "passing": f"{passed.sum()} of {len(values)}", "verdict": verdict}
