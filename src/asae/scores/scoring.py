"""Table 1's measures, for some runs of one method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import pandas as pd

from asae.activations.tokens import Tokens
from asae.dictionaries.estimator import DictionaryEstimator, check_is_model
from asae.errors import InputError
from asae.scores import metrics
from asae.scores.comparison import ood_score
from asae.scores.matching import match_atoms
from asae.scores.reproducibility import atoms_in_space_of


@dataclass
class _Run:
    model: DictionaryEstimator
    train: Tokens
    held_out: Tokens

    @cached_property
    def summary(self) -> dict[str, float]:
        return self.model.summarise(self.held_out)

    @cached_property
    def codes(self) -> Any:
        return self.model.transform(self.held_out)

    @property
    def squared_error(self) -> float:
        return self.summary["raw_error"] * self.held_out.n_tokens * self.held_out.width


_OF_RUNS: dict[str, Callable[[_Run], float]] = {
    "r2": lambda run: run.held_out.moments.explained(run.squared_error),
    "one_mean_r2": lambda run: run.held_out.moments.pooled().explained(run.squared_error),
    "l0": lambda run: run.summary["l0"],
    "dead_codes": lambda run: run.summary["dead_codes"],
    "ood_score": lambda run: ood_score(run.model, run.train),
    "stable_rank": lambda run: metrics.stable_rank(run.model.components_),
    "effective_rank": lambda run: metrics.effective_rank(run.model.components_),
    "coherence": lambda run: metrics.coherence(run.model.components_),
    "connectivity": lambda run: metrics.connectivity(run.codes),
    "negative_interference": lambda run: metrics.negative_interference(run.codes, run.model.components_),
}
_OF_PAIRS: dict[str, Callable[[Any, Any], float]] = {
    "stability": metrics.stability,
    "signed_stability": lambda *atoms: float(match_atoms(*atoms, signed=True).cosines.mean()),
    "max_cosine": metrics.max_cosine,
}
MEASURES = (*_OF_RUNS, *_OF_PAIRS)


def evaluate(
    models: Sequence[DictionaryEstimator] | DictionaryEstimator,
    store: Any,
    *,
    train: Any = None,
    measures: Sequence[str] = MEASURES,
    details: bool = False,
) -> Any:
    """Table 1's measures, by their names in `asae.metrics`: each is a mean over the runs, or over their pairs.

    `r2` is that of the raw activations, so it compares models that standardise differently. `one_mean_r2` and
    `signed_stability` are as the authors' library defines them. `l0` is the mean number of active codes.

    Parameters
    ----------
    models : runs of one method. With one, the measures of agreement between runs are NaN.
    store : the activations to score on, best held-out ones. All their codes are held in memory.
    train : the activations that the OOD score compares the atoms with. By default `store`.
    measures : the names of those to compute
    details : give a table of `metric`, `sample` and `value`, with a row for each run or pair
    """
    models = list(models) if isinstance(models, Sequence) else [models]
    if not models:
        raise InputError("`evaluate` needs at least one fitted model.")
    if unknown := [name for name in measures if name not in MEASURES]:
        raise InputError(f"There is no measure {unknown[0]!r}. Give a list of: {', '.join(MEASURES)}.")
    for model in models:
        check_is_model(model)
    held_out, seen = (models[0]._tokens(X, fitting=False) for X in (store, store if train is None else train))
    runs = (_Run(model, seen, held_out) for model in models)  # one run's codes at a time
    pairs = combinations([atoms_in_space_of(model, models[0]) for model in models], 2)
    rows = [(name, n, _OF_RUNS[name](run)) for n, run in enumerate(runs) for name in measures if name in _OF_RUNS]
    rows += [(name, n, _OF_PAIRS[name](*two)) for n, two in enumerate(pairs) for name in measures if name in _OF_PAIRS]
    table = pd.DataFrame(rows, columns=["metric", "sample", "value"])
    return table if details else table.groupby("metric")["value"].mean().reindex(list(measures))
