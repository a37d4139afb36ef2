"""Does one code, above one threshold, tell whether an object is in the picture?"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import RidgeCV

from asae.errors import InputError
from asae.scores.arrays import finite, matrix

STRONGEST = ("strongest", "second", "third")  # the test rows on which an object's concept is largest


class Detectors(NamedTuple):
    """For each object, the unit and threshold that detect it best."""

    units: NDArray[np.int64]
    thresholds: NDArray[np.float64]

    def fired(self, Z: Any) -> NDArray[np.bool_]:
        return finite(matrix(Z, "Z")[:, self.units], "Z") > self.thresholds

    def accuracies(self, Z: Any, Y: Any) -> NDArray[np.float64]:
        return (self.fired(Z) == (finite(matrix(Y, "Y"), "Y") > 0)).mean(axis=0)


def best_detectors(Z: Any, Y: Any) -> Detectors:
    """Search every unit and every threshold that changes a prediction."""
    codes, labels = matrix(Z, "Z"), finite(matrix(Y, "Y"), "Y")
    if codes.shape[0] != len(labels):
        raise InputError(f"Z has {codes.shape[0]} rows and Y has {len(labels)}.")
    if not np.isin(labels, (0, 1)).all():
        raise InputError("Y must hold 0 or 1 for each image and object.")
    codes = codes if isinstance(codes, np.ndarray) else codes.tocsc()
    # Gains are counted against "always present", which the threshold −∞ gives.
    gains = np.zeros(labels.shape[1])
    best = Detectors(np.zeros(len(gains), dtype=np.int64), np.full(len(gains), -np.inf))
    for unit in range(codes.shape[1]):
        values = finite(codes[:, [unit]], "Z")[:, 0]
        order = np.argsort(values)
        ends = np.flatnonzero(np.append(np.diff(values[order]) > 0, True))
        gain = np.cumsum(1 - 2 * labels[order], axis=0)[ends]
        # Halfway to the next value carries over best to unseen data.
        levels = values[order][ends]
        cuts = np.append((levels[:-1] + levels[1:]) / 2, np.inf)
        better = gain.max(axis=0) > gains
        best.units[better], best.thresholds[better] = unit, cuts[gain.argmax(axis=0)][better]
        gains = np.maximum(gains, gain.max(axis=0))
    return best


class LinearProbe(BaseEstimator):
    """The ceiling, which is told the answers: a ridge regression for each object."""

    def fit(self, X: Any, y: Any) -> Self:
        self.ridge_ = RidgeCV(np.logspace(-1, 5, 7)).fit(X, np.asarray(y, dtype=float))
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        return self.ridge_.predict(X)


def benchmark(candidates: Sequence[Any], train: tuple[Any, Any], test: tuple[Any, Any]) -> list[dict[str, float]]:
    """Fit each scikit-learn transformer on `train`, keep the one that scores best there, and score it on `test`.

    Both are (activations, presence) pairs. Only the probe reads the presence in `fit`.
    Returns a row for each object.
    """
    fitted = [clone(candidate).fit(*train) for candidate in candidates]
    train_codes = [_both_signs(model.transform(train[0])) for model in fitted]
    rules = [best_detectors(codes, train[1]) for codes in train_codes]
    best = int(
        np.argmax([rule.accuracies(codes, train[1]).mean() for rule, codes in zip(rules, train_codes, strict=True)])
    )
    codes = _both_signs(fitted[best].transform(test[0]))
    oracle = best_detectors(codes, test[1])
    strongest = np.argsort(-codes[:, oracle.units], axis=0, kind="stable")
    columns = {
        "accuracy": oracle.accuracies(codes, test[1]),
        "held_out_accuracy": rules[best].accuracies(codes, test[1]),
        "floor": 1 - np.mean(test[1], axis=0),
    }
    columns |= dict(zip(STRONGEST, np.resize(strongest, (len(STRONGEST), len(oracle.units))), strict=True))
    return [{name: column[index].item() for name, column in columns.items()} for index in range(len(oracle.units))]


def _both_signs(codes: Any) -> NDArray[np.float64]:
    """Sparse codes without a negative one are so by design. Any other code's sign is arbitrary: both are offered."""
    dense = codes.toarray() if scipy.sparse.issparse(codes) else codes
    return dense if scipy.sparse.issparse(codes) and dense.min() >= 0 else np.hstack([dense, -dense])
