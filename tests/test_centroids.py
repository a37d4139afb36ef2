import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import ConvexHull
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score, pairwise_distances_argmin_min

from asae.activations.tokens import ArrayTokens, Standardised
from asae.centroids.anchors import find_anchors
from asae.centroids.kmeans import kmeans
from asae.centroids.selection import hull_votes, select
from asae.centroids.ward import ward_labels


def standardised(X):
    data = Standardised(ArrayTokens(X), torch.device("cpu"))
    return data, (X - data.mean) / data.scale


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_kmeans_is_as_tight_as_scikit_learns(planted, dtype):
    data, X = standardised(planted[0])
    clusters = kmeans(data, 100, seed=0, dtype=dtype)
    inertia = np.square(pairwise_distances_argmin_min(X, clusters.centres.numpy())[1]).sum()
    assert inertia < 1.03 * KMeans(100, init="random", n_init=1, random_state=0).fit(X).inertia_
    assert clusters.counts.sum() == len(X)
    # Means of a partition: together they give back the data's mean.
    np.testing.assert_allclose(clusters.counts.float() @ clusters.centres / len(X), 0, atol=1e-4)


@given(st.integers(0, 1000), st.integers(1, 40))
def test_weighted_ward_equals_scipys_on_repeated_points(seed, n_groups):
    rng = np.random.default_rng(seed)
    points, weights = rng.standard_normal((40, 5)), rng.integers(1, 5, 40)
    expected = fcluster(linkage(points.repeat(weights, axis=0), "ward"), n_groups, "maxclust")
    labels = ward_labels(torch.tensor(points), torch.tensor(weights), n_groups).numpy()
    assert adjusted_rand_score(expected, labels.repeat(weights)) == 1


def test_ward_copes_with_identical_points():
    assert len(ward_labels(torch.zeros(9, 3), torch.ones(9), 4).unique()) == 4


@pytest.mark.parametrize("seed", range(3))
def test_anchors_find_every_planted_cluster_whatever_the_seed(seed):
    X, _, centres = make_blobs(4000, 30, centers=25, random_state=0, return_centers=True)
    data, _ = standardised(X)
    anchors = find_anchors(data, kmeans(data, 200, seed), 25, seed, torch.float32).numpy()
    assert pairwise_distances_argmin_min(centres, anchors * data.scale + data.mean)[1].max() < 1


def test_first_hull_layer_is_the_exact_hull():
    points = np.random.default_rng(0).standard_normal((300, 2)).astype(np.float32)
    assert set(np.flatnonzero(hull_votes(points, 1, np.random.default_rng(0)))) == set(ConvexHull(points).vertices)


@pytest.mark.parametrize("method", ["LOF", "Isolation Forest", "One-class SVM"])
def test_detectors_separate_planted_outliers(method):
    pool = np.random.default_rng(0).standard_normal((400, 6)).astype(np.float32)
    pool[:5] += 12 * np.eye(5, 6) + 4
    chosen = select(pool, 40, method, seed=0)
    assert (chosen["outliers"].max(axis=1) > 9).sum() == 5
    assert chosen["inliers"].max() < 9
