"""Running the identifiability benchmark: from a store of collages to a row of scores for each object."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from asae.activations.store import ActivationStore
from asae.images.collages import OBJECTS_PER_COLLAGE, ObjectSet, object_sets, write_collages
from asae.runtime.code_identity import code_up_to
from asae.runtime.files import digest, read_json, write_bytes
from asae.scores.identifiability import benchmark
from asae.study.cache import remembered, rows_file
from asae.study.lab import Lab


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


def collage_sets(lab: Lab) -> dict[str, ObjectSet]:
    return dict(islice(object_sets(lab.cut_outs()).items(), lab.params.identifiability.sets))


def small_dictionary(lab: Lab, method: str, n_objects: int, top_k: int = OBJECTS_PER_COLLAGE, **changes: Any) -> Any:
    """A named method at the benchmark's size. An atom for each object is part of the task, whatever its settings."""
    settings = lab.params.identifiability
    sizes = {"n_components": n_objects, "max_steps": settings.max_steps, "batch_size": settings.batch_size}
    model = lab.estimator(method, **sizes | changes, top_k=top_k, random_state=lab.seed(0))
    if model._uses_centroids() and "n_centroids" not in changes:
        model.set_params(n_centroids=max(n_objects, settings.collages // 4))
    return model.set_params(
        n_components=model.n_components and n_objects, top_k=model.top_k and min(model.top_k, n_objects)
    )


def _composed(folder: Path, sets: dict[str, ObjectSet], *settings: int) -> dict[str, NDArray[np.bool_]]:
    """`write_collages`, unless the folder has these already: it takes minutes, and each `make method` asks for them."""
    objects = [(theme, [(one.size, crc32(one.tobytes())) for one in own.values()]) for theme, own in sets.items()]
    key, index = digest(objects, settings, code_up_to("images")), folder.with_suffix(".json")
    kept = read_json(index) or {"key": None, "present": {}}
    if kept["key"] == key and sum(map(len, kept["present"].values())) == len(list(folder.glob("set*/*.jpg"))):
        return {theme: np.array(flags, bool) for theme, flags in kept["present"].items()}
    index.unlink(missing_ok=True)
    present = write_collages(folder, sets, *settings)
    lists = {theme: flags.astype(int).tolist() for theme, flags in present.items()}
    write_bytes(index, json.dumps({"key": key, "present": lists}).encode())
    return present


def prepare_collages(
    lab: Lab, sets: dict[str, ObjectSet], backbones: Sequence[str] | None = None
) -> dict[str, NDArray[np.bool_]]:
    """Compose the collages and extract them, by default with all of the benchmark's backbones.

    Returns, for each set, which collage holds which object.
    """
    settings, folder = lab.params.identifiability, lab.out / "cache" / "collages"
    present = _composed(folder, sets, settings.collages, lab.collage_pixels, lab.seed(0))
    size = {"image_size": settings.image_size} if settings.image_size else {}
    for name in backbones or lab.computed_backbones(settings.backbones):
        tokens = "patch" if name == lab.collage_backbones[0] else "pooled"
        lab.extract(name, folder, lab.collage_store(name), tokens=tokens, channels=None, **size)
    return present


def pooled(store: ActivationStore, images: NDArray[np.int64], pooling: str) -> NDArray[np.float64]:
    """One vector an image: its CLS token, or the "mean" or "max" of its tokens."""
    if pooling == "cls":
        return store.cls(images).astype(np.float64)
    count, reduce = store.tokens_per_image, Tensor.mean if pooling == "mean" else Tensor.amax
    chunks = store.subset(images).chunks(32 * count)
    return torch.cat([reduce(raw.unflatten(0, (-1, count)), 1) for raw in chunks]).double().numpy()


@lru_cache(maxsize=2)
def _of_set(folder: Path, _fingerprint: str, number: int, count: int, pooling: str) -> NDArray[np.float64]:
    return pooled(ActivationStore(folder), np.arange(count) + number * count, pooling)


def _play(lab: Lab, contest: Contest, fingerprint: str, flags: NDArray[np.bool_]) -> list[dict[str, float]]:
    def scores() -> list[dict[str, float]]:
        X = _of_set(lab.collage_store(contest.backbone), fingerprint, contest.number, len(flags), contest.pooling)
        half = len(flags) // 2
        if getattr(contest.candidates[0], "recipe", None) != "paper":  # which must see the features' means
            X = StandardScaler().fit(X[:half]).transform(X)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return benchmark(contest.candidates, (X[:half], flags[:half]), (X[half:], flags[half:]))

    return remembered(rows_file(lab.cache, contest.identity(fingerprint)), scores)


def play_all(
    lab: Lab, grid: Sequence[Contest], sets: Mapping[str, Mapping[str, Any]], present: Mapping[str, NDArray[np.bool_]]
) -> pd.DataFrame:
    """The first half of each set's collages trains, and the second is scored."""
    grid = [contest for contest in grid if lab.is_computed(contest.variation or contest.method, contest.backbone)]
    if not grid:
        return pd.DataFrame(columns=["variation"])
    backbones = {contest.backbone for contest in grid}
    fingerprints = {name: ActivationStore(lab.collage_store(name)).fingerprint for name in backbones}
    jobs = [(lab, contest, fingerprints[contest.backbone], present[contest.theme]) for contest in grid]
    return pd.DataFrame(
        {"backbone": contest.backbone, "collages": len(present[contest.theme]), "dataset": contest.theme}
        | {"method": contest.method, "variation": contest.variation, "object": name, **row}
        for contest, rows in zip(grid, lab.workers.map(_play, jobs, "fits"), strict=True)
        for name, row in zip(sets[contest.theme], rows, strict=True)
    )
