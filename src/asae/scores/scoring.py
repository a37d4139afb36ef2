"""Apply a table's measures to one run, or to each pair of some runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from asae.activations.tokens import Tokens
from asae.dictionaries.estimator import DictionaryEstimator, check_is_model
from asae.errors import InputError
from asae.scores.comparison import Models, audit_pairs, drift
from asae.scores.measures import MEASURES
from asae.scores.reproducibility import atoms_in_space_of


class Images(NamedTuple):
    """What runs are scored on. The last two are few enough to hold all their codes in memory."""

    train: Tokens
    some_train: Tokens
    held_out: Tokens


@dataclass
class Run:
    model: DictionaryEstimator
    images: Images

    @property
    def atoms(self) -> Any:
        return self.model.components_

    @cached_property
    def summary(self) -> dict[str, float]:
        return self.model.summarise(self.images.held_out)

    @cached_property
    def codes(self) -> Any:
        return self.model.transform(self.images.held_out)

    @property
    def drift(self) -> float:
        """NaN for a model that kept no copy of its start."""
        snapshots: Any = getattr(self.model, "snapshots_", ())
        return drift(self.atoms, snapshots[0]) if len(snapshots) else float("nan")

    @property
    def largest_weight(self) -> float:
        """1 if the typical atom is mixed from a single centroid, and NaN for free atoms."""
        weights: Any = getattr(self.model, "weights_", None)
        return float("nan") if weights is None else float(np.median(weights.max(axis=1)))


@dataclass
class Pair:
    runs: tuple[Run, Run]
    atoms: tuple[Any, Any]  # in one standardised space
    audit: Callable[..., dict[str, float]]

    @property
    def guards(self) -> dict[str, float]:
        return self.audit()


def _applied(table: str, subject: Run | Pair) -> dict[str, float]:
    return {
        name: measure.function(subject)
        for name, measure in MEASURES.items()
        if measure.function and getattr(measure, table) is not None and measure.of_pairs == isinstance(subject, Pair)
    }


def score_run(table: str, model: DictionaryEstimator, images: Images) -> dict[str, float]:
    return _applied(table, Run(model, images))


def score_pairs(table: str, models: Models, images: Images, seed: int) -> list[dict[str, float]]:
    runs, atoms = [Run(model, images) for model in models], [atoms_in_space_of(model, models[0]) for model in models]
    audited = cache(lambda: audit_pairs(models, images.held_out, seed))
    return [
        _applied(table, Pair((runs[a], runs[b]), (atoms[a], atoms[b]), lambda index=index: audited()[index]))
        for index, (a, b) in enumerate(combinations(range(len(models)), 2))
    ]


def evaluate(models: Models | DictionaryEstimator, store: Any, *, train: Any = None) -> pd.Series:
    """Table 1's measures, by their names in `asae.metrics`: each is a mean over the runs, or over their pairs.

    Parameters
    ----------
    models : runs of one method. With one, the measures of agreement between runs are NaN.
    store : the activations to score on, best held-out ones. All their codes are held in memory.
    train : the activations that the OOD score compares the atoms with. By default `store`.
    """
    runs = list(models) if isinstance(models, Sequence) else [models]
    if not runs:
        raise InputError("`evaluate` needs at least one fitted model.")
    for run in runs:
        check_is_model(run)
    held_out, seen = (runs[0]._tokens(X, fitting=False) for X in (store, store if train is None else train))
    images = Images(seen, seen, held_out)
    rows = [*(score_run("table1", run, images) for run in runs), *score_pairs("table1", runs, images, seed=0)]
    return pd.DataFrame(rows).mean().reindex([name for name, one in MEASURES.items() if one.table1 is not None])
