"""Two references for the identifiability benchmark that are told the answers, as no method under test is."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.linear_model import RidgeCV

from asae.dictionaries.loading import ESTIMATORS


class LinearProbe(BaseEstimator):
    """The ceiling: a ridge regression for each object, with its penalty chosen by leave-one-out."""

    def fit(self, X: Any, y: Any) -> Self:
        self.ridge_ = RidgeCV(np.logspace(-1, 5, 7)).fit(X, np.asarray(y, dtype=float))
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        return self.ridge_.predict(X)


class FromObjects(BaseEstimator):
    """A dictionary whose centroids are the objects: for each, the mean of the standardised rows that hold it."""

    def __init__(self, kind: str, settings: dict[str, Any]) -> None:
        self.kind, self.settings = kind, settings

    def fit(self, X: Any, y: Any) -> Self:
        present = np.asarray(y, dtype=float)
        means = present.T @ X / present.sum(axis=0).clip(min=1)[:, None]
        sizes = {"n_components": len(means), "n_centroids": len(means)}
        self.model_ = ESTIMATORS[self.kind](**self.settings | sizes).fit(X, centroids=means)
        return self

    def transform(self, X: Any) -> Any:
        return self.model_.transform(X)
