"""The paper's alternatives to K-Means: each picks tokens from a pool instead of averaging them."""

import numpy as np
from numpy.typing import NDArray
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import LocalOutlierFactor
from sklearn.svm import OneClassSVM

Points = NDArray[np.float32]
SELECTORS = ("LOF", "Isolation Forest", "Convex hull", "One-class SVM", "Random subset")
HULL_COMPONENTS = 10
# The SVM's fit is quadratic, so it learns its boundary from part of the pool and then scores all of it.
SVM_FIT_POINTS = 3000


def select(pool: Points, count: int, method: str, seed: int) -> dict[str, Points]:
    """`count` rows of `pool`, in random order. A detector gives two sets: its "outliers" and its "inliers"."""
    rng = np.random.default_rng(seed)
    if method == "Convex hull":
        components = PCA(min(HULL_COMPONENTS, *pool.shape), random_state=seed).fit_transform(pool)
        rankings = {"all": -hull_votes(components, count, rng)}
    elif method == "Random subset":
        rankings = {"all": rng.random(len(pool))}
    else:
        normality = _normality(pool, method, seed)
        rankings = {"outliers": normality, "inliers": -normality}
    return {kept: pool[rng.permutation(np.argsort(rank, kind="stable")[:count])] for kept, rank in rankings.items()}


def _normality(pool: Points, method: str, seed: int) -> NDArray[np.float64]:
    if method == "LOF":
        return LocalOutlierFactor().fit(pool).negative_outlier_factor_
    if method == "Isolation Forest":
        return IsolationForest(random_state=seed).fit(pool).score_samples(pool)
    if method == "One-class SVM":
        return OneClassSVM(nu=0.1).fit(pool[:SVM_FIT_POINTS]).score_samples(pool)
    raise ValueError(f"method={method!r} is not one of {SELECTORS}.")


def hull_votes(points: Points, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Positive for vertices of the convex hull, and of the next hulls inside it until there are `count`.

    Qhull explodes in ten dimensions. The farthest point along a random direction is always a vertex, so
    vertices are found that way, then peeled off. Outer layers and points that win often score highest.
    """
    votes, remaining, n_directions = np.zeros(len(points)), np.arange(len(points)), 256
    for layer in range(count):
        directions = rng.standard_normal((32, n_directions, points.shape[1]), dtype=np.float32)
        candidates = points[remaining].T
        winners = np.concatenate([(block @ candidates).argmax(axis=1) for block in directions])
        found, wins = np.unique(winners, return_counts=True)
        votes[remaining[found]] = count - layer + wins / (len(winners) + 1)
        remaining = np.delete(remaining, found)
        if len(points) - len(remaining) >= count:
            break
    return votes
