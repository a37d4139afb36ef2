"""Intervals, the changes in longer fits, and the search for rates."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from asae.errors import InputError
from asae.figures.budget import fit_by_rate
from asae.report.intervals import by_run, difference, interval
from asae.scores.convergence import doubling, reversals
from asae.scores.rates import best_factor, next_factor
from asae.study.lab import Lab
from asae.study.methods import PRIMED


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


def checks(steps=100, **r2):
    sizes = {"backbone": "net", "n_components": 8, "batch_size": 10, "protocol": "shared", "metric": "r2"}
    return pd.DataFrame(
        sizes | {"method": method, "length": length, "max_steps": length * steps, "value": value}
        for method, both in r2.items()
        for length, value in zip((1, 2), both, strict=True)
    )


def test_each_check_has_its_own_change():
    rows = pd.concat([checks(100, slow=(0.5, 0.52), quick=(0.6, 0.601)), checks(400, slow=(0.53, 0.531))])
    assert doubling(rows)["change"].tolist() == pytest.approx([0.02, 0.001, 0.001])


def test_swaps_are_all_listed_and_ties_are_not_clear():
    swaps = reversals(checks(a=(0.700, 0.700), b=(0.699, 0.701), c=(0.60, 0.60), d=(0.55, 0.65)))
    assert swaps[["ahead", "behind", "clear"]].to_numpy().tolist() == [["a", "b", False], ["c", "d", True]]
    assert reversals(checks(a=(0.7, 0.8), b=(0.5, 0.6))).empty


@pytest.mark.parametrize("optimum", [1 / 16, 0.5, 1, 8])
def test_the_search_widens_until_it_brackets_the_best_rate(optimum):
    def score(factor):
        return -0.01 * math.log(factor / optimum) ** 2

    scores = {factor: score(factor) for factor in (0.5, 1, 2)}
    while factor := next_factor(scores):
        scores[factor] = score(factor)
    assert best_factor(scores) == pytest.approx(optimum)
    assert min(scores) < optimum < max(scores)


def test_noise_does_not_move_the_rate():
    assert best_factor({0.3: 0.7004, 1: 0.7, 3: 0.7009}) == 1
    assert next_factor({1: 0.7}) is None


@pytest.mark.parametrize(("factors", "curves", "notices"), [([1], [], ["No search"]), ([1, 3], ["TopK", "chosen"], [])])
def test_the_figure_of_rates_says_when_none_was_searched(factors, curves, notices):
    rows = pd.DataFrame({"backbone": "net", "method": "TopK", "metric": "r2", "value": 0.7, "factor": factors})
    figure, table = fit_by_rate(rows.assign(chosen=rows["factor"] == 1))
    [axis] = figure.axes
    assert [line.get_label() for line in axis.lines] == curves
    assert [text.get_text().split(":")[0] for text in axis.texts] == notices
    assert list(table["factor"]) == factors


def test_every_fit_gets_the_rate_that_was_chosen_for_its_method_and_backbone(lab):
    rows = [(lab.lead, "TopK", 3, True), (lab.lead, "TopK", 1, False), ("other", "TopK", 9, True)]
    lab.save_result("rates", pd.DataFrame(rows, columns=["backbone", "method", "factor", "chosen"]))
    searching = Lab(None, {"sae.rate_factors": [1, 3]})

    def factor(method, **settings):
        return searching.series(lab.lead, method, **settings).fits[0].estimator().rate_factor

    assert [factor("TopK"), factor(PRIMED), factor("TopK", rate_factor=0.5)] == [3, 1, 0.5]


def test_rates_are_validated_on_training_images_that_the_fit_left_out(lab):
    fitted, scored = set(lab.resample(lab.lead, 0).images), set(lab.left_out(lab.lead, 0).images)
    assert scored == set(lab.train(lab.lead).images) - fitted != set()
