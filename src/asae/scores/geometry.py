"""What a dictionary's atoms allow, whatever its encoder, and how that changes in training."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import nnls

from asae.activations.moments import Moments
from asae.activations.shuffle import shuffled
from asae.activations.tokens import Tokens
from asae.dictionaries.estimator import DictionaryEstimator
from asae.scores import metrics
from asae.scores.arrays import unit_rows
from asae.scores.comparison import Models, ood_score, random_twin

CODED_TOKENS = 512  # each costs a solve with every atom


def _standardised(model: DictionaryEstimator, raw: Moments) -> Moments:
    return Moments(raw.count, (raw.mean - model.mean_) / model.scale_, raw.squares / model.scale_**2)


def one_mean_r2(model: DictionaryEstimator, tokens: Tokens, error: float) -> float:
    """The authors' R² for this mean squared error. What all tokens share then counts as explained."""
    return _standardised(model, tokens.moments).pooled().explained(error * tokens.n_tokens * tokens.width)


def _solve(atoms: NDArray[np.floating], token: NDArray[np.floating]) -> tuple[NDArray[np.float64], float]:
    return nnls(atoms.T, token, maxiter=30 * max(atoms.shape))


def exact_coding_r2(atoms: Any, X: Any, top_k: int) -> tuple[float, float]:
    """Bounds on the best R² that `top_k` non-negative codes can have. They meet if no token wants more.

    The upper one allows any number of codes. The lower one solves again with each token's largest `top_k`.
    """
    units, X = unit_rows(atoms, "atoms"), np.asarray(X, np.float64)
    misses = np.zeros((len(X), 2))
    for row, token in enumerate(X):
        codes, miss = _solve(units, token)
        misses[row] = _solve(units[np.argsort(-codes)[:top_k]], token)[1], miss
    lower, upper = 1 - np.square(misses).sum(axis=0) / np.square(X - X.mean(axis=0)).sum()
    return float(lower), float(upper)


def distance_to_hull(points: Any) -> float:
    """From the origin. A δ below this leaves every atom on one side of a plane through the origin."""
    points = np.asarray(points, np.float64)
    # Scaled to sum to 1, the weights of this problem are those of the nearest point (Lawson and Hanson, 1974).
    weights, _ = _solve(np.column_stack([points, np.ones(len(points))]), np.eye(points.shape[1] + 1)[-1])
    return float(np.linalg.norm(weights @ points) / weights.sum())


def references(model: Any, held_out: Tokens, seed: int) -> dict[str, float]:
    """For an archetypal model that has not been trained, and whose atoms are therefore centroids."""
    rows = shuffled(0, min(CODED_TOKENS, held_out.n_tokens), held_out.n_tokens, seed)
    X, atoms, rng = model.standardise(held_out.take(rows)).numpy(), model.components_, np.random.default_rng(seed)
    lower, upper = exact_coding_r2(atoms, X, model.top_k_)
    return {
        "exact_r2": lower,
        "unlimited_r2": upper,
        "distance_to_hull": distance_to_hull(model.centroids_),
        "centroid_length": float(np.median(np.linalg.norm(atoms, axis=1))),
        "null_stability": metrics.stability(random_twin(atoms, rng), random_twin(atoms, rng)),
    }


def course(models: Models, train: Tokens) -> pd.DataFrame:
    """Rows of (step, metric, sample, value), at each snapshot and at the end. R² is that of the last few batches."""
    steps = [*models[0].snapshot_steps_.tolist(), len(models[0].loss_curve_)]
    variance = _standardised(models[0], train.moments).squares.mean() / train.n_tokens
    rows = []
    for step, *atoms in zip(steps, *([*model.snapshots_, model.components_] for model in models), strict=True):
        recent = slice(step - 1 - step // 50, step)
        measured = {
            "training_r2": [1 - model.loss_curve_[recent].mean() / variance for model in models] if step else [],
            "ood_score": [ood_score(model, train, own) for model, own in zip(models, atoms, strict=True)],
            "stability": [metrics.stability(*pair) for pair in combinations(atoms, 2)],
        }
        rows += [(step, name, *numbered) for name, found in measured.items() for numbered in enumerate(found)]
    return pd.DataFrame(rows, columns=["step", "metric", "sample", "value"]).drop_duplicates()
