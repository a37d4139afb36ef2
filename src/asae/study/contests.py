"""Running the identifiability benchmark: from a store of collages to a row of scores for each object."""

import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from asae.activations.store import ActivationStore
from asae.scores.identifiability import benchmark
from asae.study.grid import Contest
from asae.study.lab import Lab


def pooled(store: ActivationStore, images: NDArray[np.int64], pooling: str) -> NDArray[np.float64]:
    """One vector an image: its CLS token, or the "mean" or "max" of its tokens."""
    if pooling == "cls":
        return store.cls(images).astype(np.float64)
    count, reduce = store.tokens_per_image, Tensor.mean if pooling == "mean" else Tensor.amax
    chunks = store.subset(images).chunks(32 * count)
    return torch.cat([reduce(raw.unflatten(0, (-1, count)), 1) for raw in chunks]).double().numpy()


@lru_cache(maxsize=2)
def _standardised(folder: Path, _fingerprint: str, number: int, count: int, pooling: str) -> NDArray[np.float64]:
    raw = pooled(ActivationStore(folder), np.arange(count) + number * count, pooling)
    return StandardScaler().fit(raw[: count // 2]).transform(raw)


def _play(lab: Lab, contest: Contest, fingerprint: str, flags: NDArray[np.bool_]) -> list[dict[str, float]]:
    def scores() -> list[dict[str, float]]:
        X = _standardised(lab.collage_store(contest.backbone), fingerprint, contest.number, len(flags), contest.pooling)
        half = len(flags) // 2
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return benchmark(contest.candidates, (X[:half], flags[:half]), (X[half:], flags[half:]))

    return lab.remember(contest.identity(fingerprint), scores)


def play_all(
    lab: Lab, grid: Sequence[Contest], sets: Mapping[str, Mapping[str, Any]], present: Mapping[str, NDArray[np.bool_]]
) -> pd.DataFrame:
    """The first half of each set's collages trains, and the second is scored."""
    fingerprints = {name: ActivationStore(lab.collage_store(name)).fingerprint for name in lab.collage_backbones}
    jobs = [(lab, contest, fingerprints[contest.backbone], present[contest.theme]) for contest in grid]
    return pd.DataFrame(
        {"backbone": contest.backbone, "collages": len(present[contest.theme]), "dataset": contest.theme}
        | {"method": contest.method, "variation": contest.variation, "object": name, **row}
        for contest, rows in zip(grid, lab.workers.map(_play, jobs, "fits"), strict=True)
        for name, row in zip(sets[contest.theme], rows, strict=True)
    )
