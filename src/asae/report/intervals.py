"""95% intervals over independent units: runs, divisions of the images, or sets of objects."""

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
