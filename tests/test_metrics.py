"""Each metric against brute force or a closed form."""

from itertools import permutations, product
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import PCA
from sklearn.metrics import r2_score
from sklearn.preprocessing import normalize

import asae
from asae import metrics
from asae.scores import comparison, concepts
from asae.scores.diagnostics import diagnose
from asae.scores.identifiability import benchmark
from asae.scores.matching import match_atoms
from asae.scores.reproducibility import code_correlations

rngs = st.integers(0, 10_000).map(np.random.default_rng)


def close(value):
    return pytest.approx(value, rel=1e-4, abs=1e-6)


def atoms(rng, count, width=6):
    return rng.standard_normal((count, width)) * rng.uniform(0.1, 10, (count, 1))


def sparse_codes(rng, count, width, density=0.2):
    return rng.random((count, width)) * (rng.random((count, width)) < density)


def test_r2_over_several_blocks():
    rng = np.random.default_rng(0)
    A = 1e4 + atoms(rng, 5000)
    A_hat = A + rng.standard_normal(A.shape)
    assert metrics.r2(A, torch.tensor(A_hat)) == close(r2_score(A, A_hat, multioutput="variance_weighted"))


def test_dead_codes_ignore_stored_zeros_and_cancelling_signs():
    Z = scipy.sparse.csr_matrix(([0.0, 1.0, -1.0], ([0, 0, 1], [0, 1, 1])), shape=(2, 4))
    assert metrics.dead_codes(Z) == metrics.dead_codes(Z.toarray()) == 0.75


@given(rngs)
def test_stability_is_the_best_signed_permutation(rng):
    D1, D2 = atoms(rng, 4), atoms(rng, 4)
    traces = [
        np.trace(normalize(D1) @ (np.array(signs)[:, None] * normalize(D2)[list(order)]).T)
        for order in permutations(range(4))
        for signs in product((1, -1), repeat=4)
    ]
    assert metrics.stability(D1, D2) == close(max(traces) / 4)


def test_cosine_metrics_over_several_blocks():
    rng = np.random.default_rng(0)
    D, A = atoms(rng, 2500, 40), atoms(rng, 3000, 40)
    cosines, gram = normalize(D) @ normalize(A).T, normalize(D) @ normalize(D).T
    assert metrics.max_cosine(D, A) == close(cosines.max())
    assert metrics.ood_score(D, A) == close(1 - cosines.max(axis=1).mean())
    assert metrics.plausibility(D, A) == close(cosines.max(axis=0).mean())
    assert metrics.coherence(D) == close(np.abs(gram - np.eye(len(D))).max())
    assert metrics.stability(D, -3 * rng.permutation(D)) == close(1)


def test_ranks_in_closed_form():
    # Four atoms on one axis and one on another: singular values 2 and 1, whatever the lengths.
    D = np.array([[1.0, 0, 0], [-7, 0, 0], [2, 0, 0], [0.1, 0, 0], [0, 5, 0]])
    assert metrics.stable_rank(D) == close(5 / 4)
    assert metrics.effective_rank(D) == close((3 / 2) ** (2 / 3) * 3 ** (1 / 3))


@pytest.mark.parametrize("n_atoms", [7, 2500])
def test_code_metrics_against_dense_formulas(n_atoms):
    rng = np.random.default_rng(0)
    Z, D = sparse_codes(rng, 30, n_atoms), atoms(rng, n_atoms)
    # Moving the atoms' lengths into the codes leaves this product as it is.
    interference = np.linalg.norm(np.maximum(-(Z.T @ Z / len(Z)) * (D @ D.T), 0))
    for codes in (Z, scipy.sparse.csr_array(Z)):
        assert metrics.connectivity(codes) == close(1 - np.count_nonzero(Z.T @ Z) / n_atoms**2)
        assert metrics.negative_interference(codes, D) == close(interference)


@given(rngs)
def test_identifiability_against_every_threshold(rng):
    Z, Y = sparse_codes(rng, 25, 4, 0.5).round(1), rng.random((25, 3)) < rng.random()
    best = [max(np.mean((z > level) == y) for z in Z.T for level in [-1, *z]) for y in Y.T]
    assert (
        metrics.identifiability(Z, Y) == metrics.identifiability(scipy.sparse.csr_matrix(Z), Y) == close(np.mean(best))
    )


def test_benchmark_finds_planted_objects_and_pca_does_not(planted):
    X, D = planted[0][:2000], planted[1]
    Y = X @ np.linalg.pinv(D) > 0.5
    halves = (X[:1000], Y[:1000]), (X[1000:], Y[1000:])
    untrained, trained = (asae.SAE(32, top_k=3, max_steps=n, batch_size=256, random_state=0) for n in (0, 400))
    for candidates, lowest, highest in (([untrained, trained], 0.97, 1), ([PCA(32)], 0.88, 0.94)):
        assert lowest < np.mean([row["held_out_accuracy"] for row in benchmark(candidates, *halves)]) <= highest


def test_bad_input_is_named(monkeypatch):
    with pytest.raises(ValueError, match="D2 contains NaN"):
        metrics.stability(np.eye(2), [[np.nan, 1], [0, 1]])
    with pytest.raises(ValueError, match="3 columns"):
        metrics.ood_score(np.eye(2), np.eye(3))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**9))
    with pytest.raises(MemoryError, match=r"8\.2 GB"):
        metrics.stability(np.ones((32_000, 2)), np.ones((32_000, 2)))


def test_reproducibility_flags_the_replaced_concepts(planted):
    first, second = (asae.SAE(20, max_steps=0, random_state=0).fit(planted[0]) for _ in range(2))
    second.components_[:5] = atoms(np.random.default_rng(0), 5, 48)
    # Shuffled, and expressed in another standardisation: the same concepts.
    stretch = np.linspace(0.2, 5, 48, dtype=np.float32)
    second.components_, second.scale_ = second.components_[::-1] / stretch, second.scale_ * stretch
    scores = asae.reproducibility([first, second])
    assert scores[:5].max() < 0.6
    np.testing.assert_allclose(scores[5:], 1, atol=1e-5)
    with pytest.raises(ValueError, match="at least two"):
        asae.reproducibility([first])


def test_code_correlations_are_pearsons():
    rng = np.random.default_rng(0)
    Z1, Z2, matching = sparse_codes(rng, 99, 5), sparse_codes(rng, 99, 5), match_atoms(atoms(rng, 5), atoms(rng, 5))
    expected = [np.corrcoef(Z1[:, i], Z2[:, j])[0, 1] for i, j in zip(matching.first, matching.second, strict=True)]
    np.testing.assert_allclose(code_correlations(*map(scipy.sparse.csr_matrix, (Z1, Z2)), matching), expected)


def test_null_dictionary_has_the_same_mean_and_covariance():
    rng = np.random.default_rng(0)
    D = normalize(rng.standard_normal((20_000, 4)) * [3, 1, 1, 0.2] + [0, 1, 0, 0])
    twin = comparison.random_twin(D, rng)
    np.testing.assert_allclose(np.cov(twin.T), np.cov(D.T), atol=0.02)
    np.testing.assert_allclose(twin.mean(axis=0), D.mean(axis=0), atol=0.02)


def test_streamed_scores_equal_dense_ones(store):
    model = asae.ArchetypalSAE(16, top_k=3, max_steps=30, random_state=0).fit(store)
    x = model.standardise(next(store.chunks())).numpy()
    codes = model.transform(store).toarray()
    strengths = (codes * np.linalg.norm(model.components_, axis=1)).reshape(len(store), -1, 16)
    found = concepts.survey(model, store, n_top=3)
    np.testing.assert_allclose(found.firing_rate, (codes > 0).mean(axis=0))
    np.testing.assert_allclose(found.top_peaks, np.sort(strengths.max(axis=1), axis=0)[::-1][:3].T, rtol=1e-4)
    np.testing.assert_array_equal(found.top_images[:, 0], strengths.max(axis=1).argmax(axis=0))
    np.testing.assert_allclose(found.class_means[found.class_index("Dog")], strengths[12:].mean(axis=(0, 1)), atol=1e-5)
    np.testing.assert_allclose(concepts.heat_maps(model, store, [(2, 7)])[0].ravel(), strengths[7, :, 2], atol=1e-4)
    distances = np.hypot(*np.meshgrid(*[[-0.75, -0.25, 0.25, 0.75]] * 2)).ravel()
    by_place = strengths.sum(axis=0)
    outwardness = (distances - distances.mean()) @ by_place / by_place.sum(axis=0).clip(min=1e-9)
    np.testing.assert_allclose(found.outwardness, outwardness, atol=1e-4)
    assert concepts.nearest_tokens(x[[300, 5]], model, store).tolist() == [300, 5]
    assert comparison.ood_score(model, store) == close(metrics.ood_score(model.components_, x))
    errors = diagnose(model, store.subset(range(len(store)))).query("panel == 'position'")["value"]
    np.testing.assert_allclose(
        errors, np.square(codes @ model.components_ - x).reshape(24, 16, -1).mean(axis=(0, 2)), rtol=1e-4
    )


def test_splice_agreement_equals_running_the_head(store, pictures, tiny_vit, tmp_path):
    assert np.isnan(comparison.splice_agreement(asae.SAE(4, max_steps=0).fit(store), store.subset([0])))
    cls = asae.extract(pictures, tiny_vit, out=tmp_path, image_size=32, tokens="cls")
    model, raw = asae.SAE(2, top_k=1, max_steps=0, random_state=0).fit(cls), next(cls.chunks())
    expected = (cls.head(raw).argmax(dim=1) == cls.head(model.to_module()(raw)).argmax(dim=1)).float().mean()
    assert comparison.splice_agreement(model, cls.subset(range(len(cls)))) == close(expected.item())


@pytest.mark.parametrize("seed", range(4))
def test_signed_stability_is_the_best_permutation(seed):
    runs = [asae.SAE(5, top_k=2, max_steps=0, random_state=2 * seed + run).fit(np.eye(6)[:, :3]) for run in (0, 1)]
    first, second = (run.components_ / np.linalg.norm(run.components_, axis=1, keepdims=True) for run in runs)
    best = max((first * second[list(order)]).sum(axis=1).mean() for order in permutations(range(5)))
    assert asae.evaluate(runs, np.eye(3), measures=["signed_stability"]).item() == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("standardisation", ["global", "feature"])
def test_evaluates_r2_is_of_the_raw_tokens_against_each_mean_or_one(standardisation, planted):
    X, held_out = np.split(planted[0][:1200] * np.linspace(0.5, 2, 48) + np.arange(48) / 20, [900])
    model = asae.SAE(32, top_k=3, max_steps=30, standardisation=standardisation, random_state=0).fit(X)
    error = np.square(held_out - model.inverse_transform(model.transform(held_out))).mean()
    found = asae.evaluate(model, held_out, measures=["r2", "one_mean_r2"])
    assert list(found) == pytest.approx([1 - error / held_out.var(axis=0).mean(), 1 - error / held_out.var()], 1e-4)
    with pytest.raises(ValueError, match="no measure 'r3'"):
        asae.evaluate(model, held_out, measures=["r3"])
