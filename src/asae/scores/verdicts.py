"""From measurements to a verdict on a claim: an interval over independent units, against a margin."""

import math
import warnings
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from asae.errors import InputError

CONFIDENCE = 0.95
# What an interval shows. It becomes a verdict only if nothing stands in the way of a fair test.
AS_CLAIMED, NOT_SEEN, UNCLEAR = "as claimed", "not seen", "unclear"
SMALLER, PERHAPS_SMALLER = "same direction, smaller", "same direction, perhaps smaller"
HOLDS, FAILS, INCONCLUSIVE, NOT_TESTED = "holds", "doesn't hold", "inconclusive", "not tested here"
NOT_REPRODUCED = "not reproduced on our objects"
VERDICTS = {
    AS_CLAIMED: HOLDS,
    SMALLER: SMALLER,
    PERHAPS_SMALLER: PERHAPS_SMALLER,
    NOT_SEEN: FAILS,
    UNCLEAR: INCONCLUSIVE,
}


class Interval(NamedTuple):
    mean: float
    low: float
    high: float
    n_units: int


def _finite(samples: Iterable[float]) -> NDArray[np.float64]:
    return np.array([value for value in samples if np.isfinite(value)], dtype=float)


def interval(units: Iterable[float]) -> Interval:
    """Student's, for the mean of independent measurements. One measurement bounds nothing."""
    values = _finite(units)
    if len(values) < 2:
        return Interval(values[0] if len(values) else math.nan, -math.inf, math.inf, len(values))
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1) * values.std(ddof=1) / math.sqrt(len(values))
    return Interval(values.mean(), values.mean() - reach, values.mean() + reach, len(values))


def difference(first: Iterable[float], second: Iterable[float]) -> Interval:
    """Welch's, for the difference between the means of two sets of runs that share nothing."""
    sides = _finite(first), _finite(second)
    n_units = min(map(len, sides))
    gap = sides[0].mean() - sides[1].mean() if n_units else math.nan
    if n_units < 2:
        return Interval(gap, -math.inf, math.inf, n_units)
    if not (np.ptp(sides[0]) or np.ptp(sides[1])):
        return Interval(gap, gap, gap, n_units)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # about a side that doesn't vary
        low, high = stats.ttest_ind(*sides, equal_var=False).confidence_interval(CONFIDENCE)
    return Interval(gap, low, high, n_units)


def ratio(first: Iterable[float], second: Iterable[float]) -> Interval:
    """Of the geometric means, from the `difference` of the logarithms. A value of zero gives no ratio."""
    with np.errstate(divide="ignore"):
        found = difference(np.log(list(first)), np.log(list(second)))
    return Interval(math.exp(found.mean), math.exp(found.low), math.exp(min(found.high, 700)), found.n_units)


def reading(found: Interval, bound: float, *, above: bool, no_effect: float | None = None) -> str:
    """How an interval lies to a claim that its quantity is above, or else below, a bound.

    A claim of a lead also gives `no_effect`, so that a real but small lead is told from an absent one.
    """
    sign = 1 if above else -1
    worst, best = sorted((sign * found.low, sign * found.high))
    may_pass = best > sign * bound
    if worst > sign * bound:
        return AS_CLAIMED
    if no_effect is not None and worst > sign * no_effect:
        return PERHAPS_SMALLER if may_pass else SMALLER
    return UNCLEAR if may_pass else NOT_SEEN


def by_run(of_pairs: Iterable[float]) -> NDArray[np.float64]:
    """Turn a value for every pair of runs, in the order of `combinations`, into Tukey's jackknife value for each run.

    Pairs that share a run are not independent. These values have the pairs' mean, and a spread that allows for that.
    """
    values = np.array(list(of_pairs), dtype=float)
    n_runs = math.isqrt(2 * len(values)) + 1
    if math.comb(n_runs, 2) != len(values):
        raise InputError(f"{len(values)} values cannot be one for every pair of some runs.")
    if n_runs < 3:
        return values
    pairs = np.array(list(combinations(range(n_runs), 2)))
    without = np.array([values[(pairs != run).all(axis=1)].mean() for run in range(n_runs)])
    return n_runs * values.mean() - (n_runs - 1) * without
