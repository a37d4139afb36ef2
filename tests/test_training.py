"""Priming, revival, BatchTopK, huge tokens and the length of a fit."""

import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import asae
from asae import cli, metrics
from asae.activations import contrasts
from asae.activations.huge import HugeTokensWarning, huge_tokens_notice
from asae.activations.tokens import ArrayTokens, Standardised
from asae.dictionaries import coders, priming
from asae.dictionaries.length import default_steps, late_fall, warn_if_diverged
from asae.runtime import distributed

SMALL = {"n_components": 32, "top_k": 3, "batch_size": 256, "random_state": 0}
both_kinds = pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE])


def with_huge_tokens(X, every=100, factor=50):
    spoilt = X.copy()
    spoilt[::every] *= factor
    return spoilt


def test_shared_parts_equal_a_loop():
    groups = torch.randn(3, 5, 4, generator=torch.Generator().manual_seed(0))
    groups[0, 0] = 0
    for group, shared in zip(groups, contrasts.shared_parts(groups), strict=True):
        for own, token in enumerate(group):
            mates = [mate for other, mate in enumerate(group) if other != own]
            weights = [torch.cosine_similarity(token, mate, dim=0).clamp(min=0) ** 2 for mate in mates]
            expected = sum(weight * mate for weight, mate in zip(weights, mates, strict=True)) / (sum(weights) + 0.1)
            torch.testing.assert_close(shared[own], expected)


def test_contrasts_weaken_what_an_image_shares_and_keep_the_rest():
    rng = np.random.default_rng(0)
    looks = rng.standard_normal((40, 1, 100)).repeat(200, axis=1).reshape(-1, 100)
    data = Standardised(ArrayTokens(np.hstack([looks, rng.standard_normal(looks.shape)])), torch.device("cpu"))
    batch = contrasts.Contrasts(data).batch(0, 2048, seed=0)
    assert batch[:, :100].var() == pytest.approx((2 / 3) ** 2, abs=0.06)
    assert batch[:, 100:].var() == pytest.approx(1, abs=0.06)


def test_ranks_share_out_the_groups_of_one_batch_of_contrasts(planted, monkeypatch):
    batches = contrasts.Contrasts(Standardised(ArrayTokens(planted[0]), torch.device("cpu")))
    whole = batches.batch(5, 40, seed=0).unflatten(0, (5, 8))
    monkeypatch.setattr(distributed, "world_size", lambda: 2)
    for rank in (0, 1):
        monkeypatch.setattr(distributed, "rank", lambda rank=rank: rank)
        torch.testing.assert_close(batches.batch(5, 40, seed=0), whole[rank::2].flatten(0, 1))


@pytest.mark.parametrize("order", ["by class", "shuffled"])
def test_planted_classes_are_found_whatever_the_order_of_the_images(order):
    rng = np.random.default_rng(0)
    atoms, chosen = rng.standard_normal((32, 48)), rng.random((2400, 16)).argsort(axis=1) < 2
    X = atoms[:16].repeat(150, axis=0) + (chosen * rng.uniform(1, 2, chosen.shape)) @ atoms[16:]
    X += 0.3 * rng.standard_normal(X.shape)
    rows = rng.permutation(X) if order == "shuffled" else X
    # With so strong a pull, the atoms are those that priming found.
    model = asae.SAE(**SMALL, init="primed", pull=100, max_steps=400)
    runs = [clone(model).set_params(random_state=seed).fit(rows) for seed in range(3)]
    assert np.mean([metrics.stability(run.components_ * run.scale_, atoms) for run in runs]) > 0.95


def test_priming_keeps_hold_of_rare_concepts_among_many_sparse_channels():
    rng = np.random.default_rng(0)
    atoms = np.eye(64, 256).repeat(4, axis=1)
    noise, codes = (rng.exponential(size=(8000, n)) * (rng.random((8000, n)) < 0.004) for n in (1024, 64))
    X = codes @ atoms + noise * np.where(atoms.any(axis=0), 0.2, 1)
    model = asae.SAE(64, top_k=4, init="primed", pull=100, max_steps=800, batch_size=128, random_state=0).fit(X)
    assert metrics.stability(model.components_ * model.scale_, atoms) > 0.65  # half of that at the full rate


@pytest.mark.parametrize(("shape", "contrasted"), [((60, 8, 24), True), ((480, 24), False), ((480, 1, 24), False)])
def test_tokens_are_contrasted_only_where_their_images_are_given(shape, contrasted, monkeypatch):
    seen = []
    monkeypatch.setattr(contrasts, "shared_parts", lambda groups: seen.append(groups) or 0 * groups)
    asae.SAE(8, init="primed", max_steps=4, random_state=0).fit(np.random.default_rng(0).standard_normal(shape))
    assert bool(seen) == contrasted


def test_refinements_hold_the_primed_atoms_harder_unless_a_pull_is_given(planted):
    model = asae.SAE(**SMALL, init="primed", refinements=1, max_steps=60)
    fits = {pull: clone(model).set_params(pull=pull).fit(planted[0]).components_ for pull in (None, 2, 0.12)}
    np.testing.assert_array_equal(fits[None], fits[2])
    assert not np.array_equal(fits[None], fits[0.12])


@given(st.integers(0, 400), st.integers(0, 9), st.integers(1, 40))
def test_phases_add_up_to_the_budget(planted, max_steps, n_snapshots, batch_size):
    max_steps = max_steps if max_steps > 350 else max_steps % 12
    model = asae.SAE(8, init="primed", max_steps=max_steps, n_snapshots=n_snapshots, batch_size=batch_size)
    model.set_params(random_state=0).fit(planted[0][:50])
    assert model.loss_curve_.shape == (max_steps,)
    assert (model.loss_curve_ > 0).all()
    assert len(model.snapshot_steps_) == n_snapshots
    np.testing.assert_allclose(np.linalg.norm(model.snapshots_, axis=2), np.ones((n_snapshots, 8)), atol=2e-3)


def test_the_constraint_takes_over_the_primed_directions(planted):
    free, held = (
        kind(**SMALL, init="primed", pull=100, max_steps=400).fit(planted[0]) for kind in (asae.SAE, asae.ArchetypalSAE)
    )
    assert torch.cosine_similarity(*(torch.tensor(model.components_) for model in (free, held))).min() > 0.98


def test_priming_is_shared_only_between_fits_that_would_repeat_it(planted, tmp_path, monkeypatch):
    X, model = planted[0], asae.SAE(**SMALL, init="primed", max_steps=20)
    model.fit(X, checkpoint=tmp_path)
    changes = [{"top_k": 4}, {"max_steps": 30}, {"batch_size": 64}, {"n_snapshots": 2}, {"random_state": 1}]
    for change in [*changes, {"n_components": 16}, {"n_centroids": 50}, {"pull": 1}]:
        alone = model.set_params(**change).fit(X).components_
        if "pull" in change:
            monkeypatch.delattr(priming, "Trainer")
        np.testing.assert_array_equal(model.fit(X, checkpoint=tmp_path).components_, alone)


def test_ridge_and_decay_are_the_stated_ones():
    x, units = torch.randn(20, 6), torch.nn.functional.normalize(torch.randn(10, 6))
    coder = coders.TopKCoder(units, 3, 0.0, torch.float32, decay=0.1, ridge=0.7)
    codes = coder.encode(x, units)
    gradients = coder.gradients(x, codes, codes.times(units) - x, units)
    weight = units.clone().requires_grad_()
    z = (x @ weight.T) * torch.tensor(codes.to_scipy().toarray() > 0)
    (0.5 * (z @ units - x).square().sum() + 0.35 * z.square().sum()).backward()
    torch.testing.assert_close(gradients["weight"], weight.grad)
    coder.step(gradients, pace=0.5, batch_size=20)
    torch.testing.assert_close(coder.weight.value, 0.95 * units)


def test_atoms_that_would_die_are_revived(monkeypatch):
    X = np.random.default_rng(0).laplace(size=(4000, 12))

    def mean_summary():
        # One run leaves up to five atoms dead, and which run does depends on the processor's rounding.
        runs = [asae.SAE(200, top_k=4, max_steps=600, batch_size=256, random_state=seed) for seed in range(10)]
        summaries = [run.fit(X).summarise(X) for run in runs]
        return {name: np.mean([summary[name] for summary in summaries]) for name in ("dead_codes", "r2")}

    revived = mean_summary()
    monkeypatch.setattr(coders, "REVIVAL_RATE", 0)
    left = mean_summary()
    assert revived["dead_codes"] < 0.02 < 0.1 < left["dead_codes"]
    assert revived["r2"] > left["r2"] - 0.01


def test_batchtopk_keeps_the_largest_of_the_batch():
    x, units = torch.randn(30, 6), torch.nn.functional.normalize(torch.randn(20, 6))
    kept = coders.BatchTopKCoder(units, 2, 0.0, torch.float32).encode(x, units)
    torch.testing.assert_close(kept.values.sort().values, (x @ units.T).flatten().sort().values[-60:])
    assert len(kept.offsets.diff().unique()) > 1


@both_kinds
def test_batchtopk_codes_are_a_tokens_own_and_average_top_k(kind):
    X = np.random.default_rng(0).laplace(size=(6000, 16))
    model = kind(**SMALL, activation="batchtopk", max_steps=300).fit(X)
    codes = model.transform(X)
    assert codes.getnnz(axis=1).mean() == pytest.approx(3, rel=0.03)
    assert codes.getnnz(axis=1).std() > 0.3
    for row in range(20):
        np.testing.assert_allclose(model.transform(X[row : row + 1]).toarray(), codes[row].toarray(), atol=1e-5)


@pytest.mark.parametrize("encoder", [("--activation", "batchtopk"), ("--refinements", "2")], ids=" ".join)
def test_an_encoder_on_two_ranks_matches_one(encoder, planted, tmp_path, two_ranks):
    np.save(tmp_path / "tokens.npy", planted[0][:, None])
    command = ["fit", str(tmp_path / "tokens.npy"), "--n-components", "32", "--top-k", "3", "--batch-size", "65"]
    command += [*encoder, "--init", "centroids", "--precision", "float32", "--max-steps", "20"]
    each_rank = ["--no-python", sys.executable, "-m", "asae.cli", *command, "--out", str(tmp_path / "two")]
    subprocess.run([*two_ranks, *each_rank], check=True, timeout=300)
    assert cli.main([*command, "--out", str(tmp_path / "one")]) == 0
    np.testing.assert_allclose(*(asae.load(tmp_path / run).loss_curve_ for run in ("one", "two")), rtol=1e-3)


@pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE, asae.SemiNMF])
def test_by_default_huge_tokens_do_not_spoil_the_others(kind, planted):
    X, model = planted[0], kind(**SMALL, max_steps=400)

    def fit_of_ordinary_tokens():
        return metrics.r2(X, model.inverse_transform(model.transform(X)))

    with warnings.catch_warnings(action="error", category=HugeTokensWarning):
        model.fit(X)
        clean = fit_of_ordinary_tokens()
        model.fit(with_huge_tokens(X))
        assert fit_of_ordinary_tokens() > clean - 0.02
        np.testing.assert_allclose(model.scale_, X.std(axis=0), rtol=0.03)
        model.set_params(huge_tokens="keep", max_steps=0).fit(with_huge_tokens(X))
        np.testing.assert_allclose(model.scale_, with_huge_tokens(X).std(axis=0), rtol=1e-3)
    with pytest.warns(HugeTokensWarning, match=r"About (0.9|1.0|1.1)% .* 96% of the variance"):
        model.set_params(huge_tokens="warn").fit(with_huge_tokens(X))


def test_a_single_huge_token_is_found_and_sparse_or_constant_data_is_not_blamed():
    X = np.random.default_rng(0).standard_normal((100_000, 8))
    assert "Under 0.1%" in huge_tokens_notice(ArrayTokens(with_huge_tokens(X, every=len(X), factor=1000)))
    for harmless in (X, np.ones((50, 4)), X[:1], X * (np.arange(len(X)) % 20 == 0)[:, None]):
        assert huge_tokens_notice(ArrayTokens(harmless)) is None


def test_median_error_is_that_of_the_median_token(planted):
    model = asae.SAE(**SMALL, max_steps=30).fit(planted[0])
    X = with_huge_tokens(planted[0])
    x = (X - model.mean_) / model.scale_
    errors = np.square(x - model.transform(X) @ model.components_).sum(axis=1) / np.square(x).sum(axis=1)
    assert model.summarise(X)["median_error"] == pytest.approx(np.median(errors), rel=3e-3)


def test_the_command_prints_warnings_as_plain_lines(planted, tmp_path, capfd):
    np.save(tmp_path / "tokens.npy", with_huge_tokens(planted[0])[:, None])
    with warnings.catch_warnings(action="default"):
        assert cli.main(["fit", str(tmp_path / "tokens.npy"), "--max-steps", "4", "--out", str(tmp_path / "m")]) == 0
    printed = capfd.readouterr()
    assert "--max-steps" in printed.err
    assert re.search(r"Huge tokens: +[01]\.\d% were shrunk", printed.out)
    assert ".py" not in printed.err
    assert "Median error" in printed.out


@both_kinds
def test_a_short_fit_warns_and_the_default_does_not(kind, planted):
    with pytest.warns(ConvergenceWarning, match="40 steps"):
        kind(**SMALL, max_steps=40).fit(planted[0])
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        assert len(kind(**SMALL).fit(planted[0]).loss_curve_) == 1000


@pytest.fixture(scope="module")
def few_features():
    """A few directions hold most of the variance, as in a network's tokens."""
    rng = np.random.default_rng(0)
    return (rng.normal(size=(5000, 32)) * np.arange(1, 33) ** -0.8) @ np.linalg.qr(rng.normal(size=(32, 32)))[0]


CROWDED = {"n_components": 256, "top_k": 16, "n_centroids": 256, "solver": "dense", "max_steps": 600, "batch_size": 128}


@pytest.mark.parametrize("seed", [0, 1])
def test_the_dense_solver_descends_with_many_atoms_a_feature(few_features, seed):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        model = asae.ConvexNMF(**CROWDED, random_state=seed).fit(few_features)
    assert (np.diff(model.loss_curve_.reshape(5, -1).mean(axis=1)) < 0).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "too_fast",
    [
        {"rate_factor": 300},
        *({"recipe": "paper", "learning_rate": rate, "encoder_norm": "none"} for rate in (3, 30, 3000)),
        *({"recipe": "paper", "learning_rate": rate} for rate in (30, 3000)),
    ],
)
def test_a_fit_that_diverges_says_so(few_features, too_fast):
    model = asae.SAE(256, top_k=16, max_steps=300, batch_size=128, random_state=0, **too_fast)
    with pytest.warns(RuntimeWarning, match="the loss went from"):
        model.fit(few_features)
    assert model.score(few_features) < 0.1


@pytest.mark.parametrize(
    ("course", "diverged"),
    [([0.3, 0.9, 0.1], False), ([0.3, 0.9, 0.4], True), ([1.7, 400, 1.0], True), ([1.7, 2.0, 0.9], False)],
)
def test_a_loss_that_rose_must_recover(course, diverged, recwarn):
    warn_if_diverged(torch.tensor(course).repeat_interleave(100))
    assert bool(recwarn.list) == diverged


def test_default_length_follows_the_data():
    assert [default_steps(n, 1000) for n in (10, 100_000, 500_000, 10**7)] == [1000, 3000, 4000, 20_000]


def test_late_fall_of_an_exponential():
    assert late_fall(torch.exp(-1e-4 * torch.arange(800))) == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize("kind", [asae.SAE, asae.SemiNMF])
def test_rate_factor_scales_the_first_step_of_every_part(kind, planted):
    def fitted(**settings):
        return kind(8, top_k=2, random_state=0, **settings)

    with warnings.catch_warnings(action="ignore"):
        start, *moved = (
            fitted(max_steps=steps, rate_factor=factor).fit(planted[0])
            for steps, factor in ((0, 1), (1, 0.01), (1, 0.03))
        )
    for name in ("components_", "encoder_bias_")[: 1 + (kind is asae.SAE)]:
        short, long = (np.linalg.norm(getattr(model, name) - getattr(start, name)) for model in moved)
        assert long / short == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize(("top_k", "n_atoms", "active"), [(4, 16, 8), (8, 12, 9), (32, 1920, 64), (200, 2000, 64)])
def test_priming_is_twice_as_dense_within_its_limits(top_k, n_atoms, active):
    assert priming.priming_l0(top_k, n_atoms) == active
