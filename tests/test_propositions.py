"""The paper's four propositions, as properties of dictionaries that this package fits."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import asae
from asae import metrics

rngs = st.integers(0, 10_000).map(np.random.default_rng)
few = settings(max_examples=8)


def fit(X, centroids=None, n_atoms=6):
    model = asae.ArchetypalSAE(n_atoms, top_k=2, delta=0, n_centroids=12, max_steps=24, random_state=0)
    return model.fit(X, centroids=centroids)


@few
@given(rngs)
def test_atoms_lie_in_the_convex_hull_and_reconstructions_in_the_cone(rng):
    # Fewer points than dimensions, or the cone of centred data would be the whole space.
    X = rng.standard_normal((20, 30))
    model = fit(X)
    A = (X - model.mean_) / model.scale_
    for atom in model.components_:
        assert nnls(np.vstack([A.T, np.ones(20)]), np.append(atom, 1))[1] < 1e-4
    for reconstruction in model.transform(X) @ model.components_:
        assert nnls(A.T, reconstruction)[1] < 1e-4


@few
@given(rngs, st.floats(0, 1))
def test_perturbing_the_data_moves_the_dictionary_boundedly(rng, noise):
    A = rng.standard_normal((12, 5))
    A2 = A + noise * rng.standard_normal(A.shape)
    first, second = fit(A, A), fit(A2, A2)
    moved = np.sqrt(6) * np.linalg.norm(A - A2)
    assert np.linalg.norm(first.components_ - second.components_) <= moved + 2 * np.sqrt(6) * min(
        map(np.linalg.norm, (A, A2))
    )
    # The proof's first step, which is far tighter: the same weights on perturbed data.
    assert np.linalg.norm(first.components_ - first.weights_ @ A2) <= moved + 1e-4


@few
@given(rngs, st.integers(2, 5))
def test_rank_is_at_most_the_datas(rng, rank):
    X = rng.standard_normal((200, rank)) @ rng.standard_normal((rank, 15))
    assert np.linalg.matrix_rank(fit(X, n_atoms=10).components_, tol=1e-3) <= rank


@few
@given(rngs)
def test_ood_is_bounded_by_the_largest_weight_for_orthogonal_points(rng):
    A = np.linalg.qr(rng.standard_normal((12, 12)))[0]
    model = fit(rng.standard_normal((100, 12)), A)
    for atom, weights in zip(model.components_, model.weights_, strict=True):
        assert metrics.ood_score(atom[None], A) <= 1 - weights.max() + 1e-5
