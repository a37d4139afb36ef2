"""The references that explain a geometry, against closed forms and brute force."""

import json
from itertools import combinations, permutations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy.optimize import lsq_linear, minimize

import asae
from asae.activations.tokens import ArrayTokens
from asae.errors import InputError
from asae.figures import geometry_and_fit, nearest_the_paper
from asae.scores.geometry import course, distance_to_hull, exact_coding_r2, one_mean_r2
from asae.scores.matching import match_atoms
from asae.study.lab import Lab
from asae.study.running import run_method

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
every_seed = pytest.mark.parametrize("seed", range(4))


def r2_of(squared_errors, X):
    return 1 - np.sum(squared_errors) / np.square(X - X.mean(axis=0)).sum()


def test_exact_coding_with_the_axes_keeps_the_largest_positive_features():
    X = np.random.default_rng(0).standard_normal((50, 6))
    kept = np.sort(X.clip(min=0))
    expected = [r2_of(np.square(X).sum() - np.square(part).sum(), X) for part in (kept[:, -2:], kept)]
    assert exact_coding_r2(np.diag([1, 2, 3, 4, 5, 6]), X, 2) == pytest.approx(expected)


@every_seed
def test_the_best_sparse_code_lies_between_the_bounds(seed):
    rng = np.random.default_rng(seed)
    atoms, X = rng.standard_normal((7, 5)) + 0.5, rng.standard_normal((8, 5))
    errors = [
        min(2 * lsq_linear(atoms[list(chosen)].T, x, (0, np.inf)).cost for chosen in combinations(range(7), 2))
        for x in X
    ]
    lower, upper = exact_coding_r2(atoms, X, 2)
    assert lower - 1e-6 <= r2_of(errors, X) < upper


@every_seed
def test_distance_to_the_hull(seed):
    points = np.random.default_rng(seed).standard_normal((9, 4)) + 1.5
    simplex = {"bounds": [(0, 1)] * 9, "constraints": {"type": "eq", "fun": lambda weights: weights.sum() - 1}}
    nearest = minimize(lambda weights: np.square(weights @ points).sum(), np.full(9, 1 / 9), tol=1e-12, **simplex)
    assert distance_to_hull(points) == pytest.approx(nearest.fun**0.5, rel=1e-4)
    assert distance_to_hull(points - points.mean(axis=0)) == pytest.approx(0, abs=1e-9)


@every_seed
def test_signed_matching_is_the_best_permutation(seed):
    first, second = np.random.default_rng(seed).standard_normal((2, 5, 3))
    cosines = first @ second.T / np.outer(*(np.linalg.norm(atoms, axis=1) for atoms in (first, second)))
    best = max(cosines[range(5), order].mean() for order in permutations(range(5)))
    assert match_atoms(first, second, signed=True).cosines.mean() == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("standardisation", ["global", "feature"])
def test_r2_against_one_mean(standardisation, planted):
    X, held_out = planted[0][:900] + np.arange(48) / 30, planted[0][900:1200] + np.arange(48) / 20
    model = asae.SAE(32, top_k=3, max_steps=30, standardisation=standardisation, random_state=0).fit(X)
    x = (held_out - model.mean_) / model.scale_
    expected = 1 - np.square(x - model.transform(held_out) @ model.components_).mean() / x.var()
    assert one_mean_r2(model, ArrayTokens(held_out), model.summarise(held_out)["error"]) == pytest.approx(
        expected, 1e-4
    )
    assert expected > model.score(held_out) + 0.05


def test_the_course_ends_at_the_models_own_scores(planted):
    X, settings = planted[0][:900] + np.arange(48) / 100, {"top_k": 3, "max_steps": 300, "n_snapshots": 3}
    settings |= {"recipe": "paper", "learning_rate": 0.01}
    runs = [asae.SAE(32, **settings, random_state=seed).fit(X) for seed in (0, 1)]
    found = course(runs, ArrayTokens(X)).set_index(["step", "metric", "sample"])["value"]
    assert list(found.index.unique("step")) == [0, 33, 133, 300]
    assert found[300, "training_r2", 1] == pytest.approx(runs[1].score(X), abs=0.002)
    assert found[300, "stability", 0] == pytest.approx(asae.metrics.stability(*(run.components_ for run in runs)))
    for step, atoms in ((33, runs[1].snapshots_[1]), (300, runs[1].components_)):
        expected = asae.metrics.ood_score(atoms, (X - X.mean()) / X.std())
        assert found[step, "ood_score", 1] == pytest.approx(expected, abs=1e-4)


def test_the_finding_compares_fits_of_the_same_tokens_and_standardisation():
    fits = [  # backbone, method, variation, R², stability
        ("a", "RA-SAE", "base", 0.80, 0.95),
        ("a", "RA-SAE", "δ = 1", 0.60, 0.99),
        ("a", "RA-SAE", "δ = 9", 0.88, 0.70),
        ("a", "RA-SAE", "each feature standardised", 0.99, 0.99),
        ("a", "RA-SAE", "our trainer, no decay", 0.99, 0.99),
        ("a", "TopK", "TopK", 0.85, 0.30),
        ("a", "TopK", "TopK, rate 1", 0.90, 0.95),
        ("b", "RA-SAE", "b, δ = 6", 0.97, 0.94),
        ("b", "TopK", "b, TopK", 0.96, 0.30),
        ("c", "RA-SAE", "c", 0.50, 0.50),
        ("d", "RA-SAE", "d", 0.50, 0.95),
    ]
    rows = pd.DataFrame(fits, columns=["backbone", "method", "variation", "r2", "stability"])
    rows = rows.assign(ood_score=0.1, stable_rank=5.0, max_steps=9).melt(
        [*rows.columns[:3], "max_steps"], None, "metric"
    )
    printed = pd.read_csv(ROOT / "data/paper-numbers/table1.csv")
    paper, a, b, c, d = nearest_the_paper(printed, rows)
    assert "R² of 0.893 (0.002 below TopK's), a stability of 0.927" in paper
    assert "(base) has an R² of 0.800 (0.100 below TopK's)" in a
    assert "(δ = 6) has an R² of 0.970 (0.010 above TopK's)" in b
    assert "no RA-SAE" in c
    assert "(base) has an R² of 0.500, a stability" in d


def test_long_fits_that_differ_only_in_rate_are_drawn_apart():
    fits = pd.DataFrame({"variation": ["δ = 6, rate 0.01", "δ = 6, rate 0.001"], "r2": [0.9, 0.8]})
    fits = fits.assign(backbone="a", method="RA-SAE", delta=6, stability=0.7, ood_score=0.1, stable_rank=5)
    rows = fits.melt(["backbone", "method", "variation", "delta"], None, "metric")
    figure, _ = geometry_and_fit(pd.read_csv(ROOT / "data/paper-numbers/table1.csv"), long_fits=rows)
    by_row, trade_off = (panel.axes[0] for panel in figure.subfigs)
    names = [label.get_text() for label in by_row.get_yticklabels()]
    drawn = {names[round(row)]: r2 for r2, row in by_row.lines[0].get_xydata()}
    assert drawn == {"long: δ = 6, rate 0.01": 0.9, "long: δ = 6, rate 0.001": 0.8}
    assert {line.get_linestyle() for line in trade_off.lines} == {"None"}
    plt.close(figure)


def test_an_extra_backbone_is_in_no_other_experiment(study):
    lab = Lab()
    assert list(lab.extracted_backbones) == [*lab.backbones, "resnet18.a1_in1k-layer--2"]
    assert list(lab.backbones) == lab.collage_backbones == ["resnet18.a1_in1k"]


def test_centroid_counts_are_checked_before_any_fit(study):
    with pytest.raises(InputError, match=r"more atoms than geometry\.centroids=8"):
        Lab(None, {"geometry.centroids": [64, 8]})
    with pytest.raises(InputError, match=r"geometry\.centroids=5000 is more than the 1000 training tokens"):
        Lab(None, {"geometry.centroids": [64, 5000]}).params.check_sizes(1000, 16)


@pytest.mark.parametrize(
    ("method", "stage", "message"),
    [
        ("TopK", "explorer", "STAGE='explorer' cannot be run in parts. Use one of rates, training"),
        ("δ = 1", "sweeps", "METHOD='δ = 1' is unknown"),
    ],
)
def test_a_part_that_no_stage_has_is_refused(study, method, stage, message):
    with pytest.raises(InputError, match=message):
        run_method(Lab(), method, [stage])


@pytest.mark.parametrize(
    ("backbone", "stage", "message"),
    [("vgg", "sweeps", "BACKBONE='vgg' is not in the profile"), (None, "geometry", "Leave out BACKBONE")],
)
def test_a_backbone_that_a_stage_is_not_divided_by_is_refused(study, backbone, stage, message):
    with pytest.raises(InputError, match=message):
        run_method(Lab(), "TopK", [stage], backbone or Lab().lead)


def test_a_mistyped_variation_leaves_the_table_and_lists_the_names(study, monkeypatch):
    rows = Lab().save_result("geometry", pd.DataFrame({"variation": ["base"], "value": [0.5]}))
    monkeypatch.setenv("ASAE_ONLY_METHOD", "δ=1")
    with pytest.raises(InputError, match="which has: base; δ = 1"):
        Lab().save_result("geometry", rows[:0], ["base", "δ = 1"])
    assert Lab().result("geometry").equals(rows)


def test_a_first_variation_joins_the_table_of_a_stage_that_was_left_out(study, monkeypatch):
    Lab().save_result("geometry", Lab().measure([]))
    monkeypatch.setenv("ASAE_ONLY_METHOD", "base")
    rows = pd.DataFrame({"variation": ["base"], "value": [0.5]})
    Lab().save_result("geometry", rows, ["base", "δ = 1"])
    assert Lab().result("geometry").equals(rows)


def test_a_variation_records_its_own_stages_settings_and_no_others(study, monkeypatch):
    lab = Lab()
    for path in (lab.results / "table1.csv", record := lab.figures / "record.json"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text('{"parameters": {"seed": 7, "long_fits": {"deltas": []}}}')
    monkeypatch.setattr("asae.study.running._execute", lambda *_: None)
    run_method(lab, "δ = 1", ["long_fits"])
    asked = {"max_steps": 40, "deltas": [1], "other_deltas": [4]}
    assert json.loads(record.read_text())["parameters"] == {"seed": 7, "long_fits": asked}
