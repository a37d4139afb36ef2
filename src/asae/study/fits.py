"""Fit and score many estimators side by side. Every fit is kept in the study's cache, so none is run twice."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import joblib
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from asae.activations.tokens import Standardised, Tokens
from asae.dictionaries.costs import memory_bytes
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.foreign import SHARED, Foreign
from asae.dictionaries.job import Job
from asae.dictionaries.loading import ESTIMATORS, load_as
from asae.runtime.code_identity import code_up_to
from asae.runtime.devices import pick_device, pick_dtype
from asae.runtime.workers import Workers
from asae.study.data import Data
from asae.study.grids import Grids, Row
from asae.study.methods import METHODS, SHARE_CENTROIDS
from asae.study.own_methods import find_own_modules, own_estimator
from asae.study.results import COLUMNS, Study, slug

T = TypeVar("T")
Fit = Callable[[Row, int], Any]  # from a row and a run's number to the fitted model


def estimator(study: Study, row: Row, run: int) -> DictionaryEstimator:
    """A row's method, unfitted. What the method fixes wins over the row."""
    sae, method = study.params.sae, row["method"]
    factors = sae.rate_factors.get(study.backbones[row["backbone"]].name, {})
    settings = {"max_steps": row["steps"], "rate_factor": factors.get(method, 1.0), "random_state": study.seed(run)}
    settings |= {key: row[key] for key in (*SHARED, "delta", "kernel") if key in row}
    settings |= {"huge_tokens": "keep", "precision": sae.precision, "device": study.params.compute.device}
    if method in study.params.methods:
        return own_estimator(study, method, settings)
    if method in SHARE_CENTROIDS:
        settings["n_centroids"] = row.get("n_centroids", study.params.centroids.n_centroids)
    if "recipe" in METHODS[method].parameters:
        settings["learning_rate"] = sae.learning_rate
    return ESTIMATORS[METHODS[method].estimator](**settings | METHODS[method].parameters)


def _computed(_key: Any, compute: Callable[[], T]) -> T:
    return compute()


class Lab(Data):
    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.workers = Workers(study.root, **study.params.compute.model_dump())
        self.grids = Grids(study, self._shape)

    def _shape(self, backbone: str) -> tuple[int, int]:
        return self.train(backbone).shape

    def estimator(self, row: Row, run: int) -> DictionaryEstimator:
        return estimator(self.study, row, run)

    def k_means(self, tokens: Tokens, count: int, run: int, standardisation: str = "global") -> Job:
        """Its `centroids` are those that this run's `fit` would find by itself."""
        data = Standardised(tokens, pick_device(self.params.compute.device), standardisation)
        dtype = pick_dtype(self.params.sae.precision, data.device)
        return Job(data, dtype, self.study.seed(run), n_centroids=count, folder=self.cache)

    def centroids(self, row: Row) -> Tensor | None:
        """The first run's, for a method whose runs share theirs."""
        count = row.get("n_centroids", self.params.centroids.n_centroids)
        return (
            self.k_means(self.train(row["backbone"]), count, 0).centroids if row["method"] in SHARE_CENTROIDS else None
        )

    def model_folder(self, row: Row, run: int) -> Path:
        length = "" if row["length"] == 1 else f"-x{row['length']:g}"
        return self.study.out / "models" / f"{slug(row['method'])}{length}-run{run}"

    def load(self, row: Row, run: int) -> DictionaryEstimator:
        """One of the models that the training stage saved."""
        folder = self.study.data / self.model_folder(row, run).relative_to(self.study.out)
        model = load_as(self.study.require(folder), ESTIMATORS | {"Foreign": Foreign})
        return model.set_params(device=self.params.compute.device)

    def remembered(self, function: Callable[..., T]) -> Callable[..., T]:
        """For long work besides `fit`. Its source is the key, so it may use only its arguments and libraries."""
        code, memory = (inspect.getsource(function), code_up_to("scores")), joblib.Memory(self.cache, verbose=0)

        def call(*arguments: Any) -> T:
            key = code, [one.fingerprint if isinstance(one, Tokens) else one for one in arguments]
            return memory.cache(_computed, ignore=["compute"])(key, partial(function, *arguments))

        return call

    def each(self, job: Callable[..., T], jobs: Sequence[tuple[Any, ...]], label: str, size: float = 0) -> list[T]:
        """`job(*arguments)` for each, on the workers."""
        return self.workers.map(partial(self._quietly, job), jobs, label, size)

    def _quietly(self, job: Callable[..., T], *arguments: Any) -> T:
        find_own_modules(self.study)
        # Lengths are the same for all methods, and the report shows what they cost.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return job(*arguments)

    def measure(self, grid: Sequence[Row], fit: Fit, score: Callable[[Row, list[Any]], pd.DataFrame]) -> pd.DataFrame:
        """Fit every run, and then score each row's runs together. `score` gives `metric`, `sample` and `value`."""

        def cached(row: Row, run: int) -> None:
            fit(row, run)

        def scored(row: Row) -> pd.DataFrame:
            runs = [fit(row, run) for run in range(row["runs"])]
            ran = {"n_components": len(runs[0].components_), "top_k": runs[0].top_k, "steps": runs[0].max_steps}
            labels = row | {key: value for key, value in ran.items() if value}  # an added method may fix its own
            labels |= {"images": len(self.train(row["backbone"]))}
            return pd.DataFrame([labels]).merge(score(row, runs), how="cross")

        if not grid:
            return pd.DataFrame(columns=COLUMNS)
        size = max(memory_bytes(self.estimator(row, 0), self._shape(row["backbone"])[1]) for row in grid)
        # Long fits go first, so that no worker is left with one at the end.
        longest = sorted(grid, key=lambda row: -row["steps"] * row["n_components"] * (1 + ("NMF" in row["method"])))
        jobs = [(row, run) for row in longest for run in range(row["runs"])]
        if self.params.compute.launcher:
            self.launch(lambda: [self._quietly(cached, *job) for job in jobs])
        else:
            self.each(cached, jobs, "fits", size)
        return pd.concat(self.each(scored, [(row,) for row in grid], "scores", size), ignore_index=True)
