"""What a notebook's grid is made of. These only describe fits; `Lab` runs them and `make plan` counts them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.loading import ESTIMATORS


@dataclass(frozen=True)
class Fit:
    """One run. Equal fits are the same model, whatever their experiments call them."""

    backbone: str
    kind: str
    settings: tuple[tuple[str, Any], ...]
    resample: int | None = None  # the run whose part of the training images it sees, if not all of them
    centroids: Path | None = None
    half: float | None = None  # if that part is a disjoint half: the share of it that is used

    def estimator(self) -> DictionaryEstimator:
        return ESTIMATORS[self.kind](**dict(self.settings))


@dataclass(frozen=True)
class Series:
    """The runs of one method at one setting, and the labels of their rows in a table."""

    backbone: str
    method: str
    fits: tuple[Fit, ...]
    labels: Mapping[str, Any]
    group_size: int | None = None  # runs are compared within consecutive groups of this size, or else all together

    def groups(self) -> list[tuple[Fit, ...]]:
        size = self.group_size or len(self.fits)
        return [self.fits[first : first + size] for first in range(0, len(self.fits), size)]

    def labelled(self, *, method: str | None = None, **labels: Any) -> Self:
        return replace(self, method=method or self.method, labels=labels)


@dataclass(frozen=True)
class Contest:
    """One method's candidates on one set of collages. The fits are small, so only their scores are kept."""

    backbone: str
    number: int
    theme: str
    method: str
    candidates: list[Any]
    variation: str = ""  # what was changed from the benchmark proper, if anything
    pooling: str = "mean"

    def identity(self, fingerprint: str) -> Any:
        models = [(type(model).__name__, model.get_params()) for model in self.candidates]
        return fingerprint, self.number, self.pooling, models


def fits_of(grid: Iterable[Series]) -> Iterator[Fit]:
    """Each once, in order."""
    return iter(dict.fromkeys(fit for series in grid for fit in series.fits))
