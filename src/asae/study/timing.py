"""Short timings on this machine, on random numbers, scaled up to a study's sizes."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import clone

from asae.activations.backbone import Backbone
from asae.activations.tokens import ArrayTokens, Standardised
from asae.centroids.kmeans import assign
from asae.dictionaries.estimator import DictionaryEstimator
from asae.runtime.devices import pick_device, pick_dtype
from asae.study import costs

_TOKENS, _ATOMS, _BATCH, _STEPS = 2048, 512, 512, 16


def seconds(action: Callable[[], Any]) -> float:
    started = time.perf_counter()
    action()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - started


def image_seconds(model: Backbone, precision: str) -> float:
    pictures = np.random.default_rng(0).integers(0, 256, (4, model.crop.size, model.crop.size, 3), dtype=np.uint8)
    model.choose_precision(precision, list(pictures[:1]))
    return min(seconds(lambda: model(pictures)) for _ in range(2)) / len(pictures)


def _noise(rows: int, width: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, width), dtype=np.float32)


class Stopwatch:
    """Each kind of fit is timed once for each width, at a small size."""

    def __init__(self, device: str) -> None:
        self.device = device
        self._rates: dict[Any, tuple[float, ...]] = {}

    def kmeans(self, n_tokens: int, width: int, n_centroids: int) -> float:
        if (key := ("kmeans", width)) not in self._rates:
            data = Standardised(ArrayTokens(_noise(2 * _TOKENS, width)), pick_device(self.device))
            centres, dtype = data.sample(min(n_centroids, _TOKENS), 0), pick_dtype("auto", data.device)
            fastest = min(seconds(lambda: assign(data, centres, dtype)) for _ in range(2))
            self._rates[key] = (fastest / (data.n_tokens * len(centres)),)
        return self._rates[key][0] * n_centroids * costs.kmeans_tokens(n_tokens, n_centroids)

    def fit(self, model: DictionaryEstimator, width: int, scored_tokens: int = 0) -> float:
        """Fitting it, then encoding `scored_tokens`."""
        settings = model.get_params()
        key = (type(model).__name__, width, *(settings.get(name) for name in ("activation", "solver", "init")))
        if key not in self._rates:
            with warnings.catch_warnings(action="ignore"):
                self._rates[key] = self._time_small(model, width)
        start, step, token = self._rates[key]
        training = costs.step_work(model, width) * (start + step * costs.steps(model))
        return training + token * costs.token_work(model, width) * scored_tokens

    def _time_small(self, model: DictionaryEstimator, width: int) -> tuple[float, float, float]:
        """Seconds for each unit of work: in starting, in a step, and in scoring."""
        settings, X = model.get_params(), _noise(_TOKENS, width)
        atoms = min(settings["n_components"], _ATOMS)
        small = clone(model).set_params(n_components=atoms, batch_size=min(model.batch_size, _BATCH))
        small.set_params(top_k=max(1, settings["top_k"] * atoms // settings["n_components"]), device=self.device)
        centroids = X[: settings["n_centroids"]] if settings.get("n_centroids") else None
        small.set_params(**{} if centroids is None else {"n_centroids": len(centroids)})
        # The first run only warms the caches.
        _, idle, busy = (
            seconds(lambda: small.set_params(max_steps=steps).fit(X, centroids=centroids))  # noqa: B023
            for steps in (4, 0, _STEPS)
        )
        work, scoring = costs.step_work(small, width), seconds(lambda: small.summarise(X[:_BATCH]))
        per_step = max(busy - idle, busy / 4) / _STEPS
        return idle / work, per_step / work, scoring / (_BATCH * costs.token_work(small, width))

    def other_fit(self, model: Any, n_rows: int, width: int) -> float:
        """One of scikit-learn's, taken to grow with the rows."""
        if (key := (type(model).__name__, width)) not in self._rates:
            X = _noise(min(n_rows, 256), width)
            with warnings.catch_warnings(action="ignore"):
                self._rates[key] = (seconds(lambda: clone(model).fit(X, X[:, :8] > 0).transform(X)) / len(X),)
        return self._rates[key][0] * n_rows
