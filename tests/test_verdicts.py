"""Intervals, and the search for rates."""

import math
import runpy
from itertools import combinations

import numpy as np
import pytest
from conftest import ROOT
from scipy import stats

from asae.errors import InputError
from asae.report.intervals import by_run, difference, interval
from asae.runtime.settings_files import parse_yaml
from asae.study import Lab, Study

RATES = runpy.run_path(ROOT / "scripts/find_rates.py")


def test_the_interval_is_students():
    values = np.random.default_rng(0).normal(size=5)
    assert interval([*values, np.nan])[1:3] == pytest.approx(tuple(stats.ttest_1samp(values, 0).confidence_interval()))


def test_the_unpaired_interval_is_welchs_and_ignores_the_runs_numbers():
    first, second = np.array([1.0, 2, 4]), np.array([0.0, 0.5, 0.6, 3])
    shares = np.array([side.var(ddof=1) / len(side) for side in (first, second)])
    freedom = shares.sum() ** 2 / (shares**2 / [2, 3]).sum()
    gap, reach = first.mean() - second.mean(), stats.t.ppf(0.975, freedom) * math.sqrt(shares.sum())
    assert difference(first, second) == pytest.approx((gap, gap - reach, gap + reach, 3))
    assert difference(first[::-1], second) == pytest.approx(difference(first, second))


def test_intervals_of_values_that_do_not_vary_or_are_too_few():
    assert difference([2, 2], [1, 1]) == (1, 1, 1, 2)
    assert difference([2], [1, 3]) == (0, -math.inf, math.inf, 1)
    assert difference([], [1, 2]).n_units == 0


@pytest.mark.parametrize("n_runs", [3, 4, 7])
def test_when_a_pair_is_the_mean_of_its_runs_the_jackknife_finds_the_runs(n_runs):
    runs = np.random.default_rng(n_runs).normal(size=n_runs)
    np.testing.assert_allclose(by_run(map(np.mean, combinations(runs, 2))), runs)


def test_intervals_over_runs_cover_the_truth_and_those_over_pairs_do_not():
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        pairs = np.array([a + b for a, b in combinations(rng.normal(size=4), 2)]) + 0.2 * rng.normal(size=6)
        covered.append([found.low < 0 < found.high for found in map(interval, (by_run(pairs), pairs))])
    over_runs, over_pairs = np.mean(covered, axis=0)
    assert over_runs > 0.93
    assert over_pairs < 0.85


def test_a_count_that_no_runs_give_is_refused():
    with pytest.raises(InputError, match="4 values"):
        by_run([1, 2, 3, 4])


@pytest.mark.parametrize("optimum", [1 / 9, 1 / 3, 1, 9])
def test_the_search_widens_until_it_brackets_the_best_rate(optimum):
    tried = []
    best = RATES["search"](lambda factor: tried.append(factor) or -0.01 * math.log(factor / optimum) ** 2)
    assert best == pytest.approx(optimum)
    assert min(tried) < 0.99 * optimum < 1.01 * optimum < max(tried)


def test_noise_does_not_move_the_rate():
    assert RATES["best_factor"]({0.3: 0.7004, 1: 0.7, 3: 0.7009}) == 1


def test_the_search_prints_factors_that_a_profile_takes_and_never_sees_held_out_images(lab, monkeypatch, capsys):
    monkeypatch.setattr(Lab, "held_out", None)
    monkeypatch.setattr(Lab, "each", lambda _, job, jobs, label: [job(*given) for given in jobs])
    RATES["main"]()
    factors = parse_yaml(capsys.readouterr().out, "")["rate_factors"]
    [own] = Study(None, {"sae.rate_factors": factors}).params.sae.rate_factors.values()
    assert set(own) == {row["method"] for row in lab.grids.trade_offs()}
    assert max(own.values()) > 1  # twenty steps are too few for the usual rates
