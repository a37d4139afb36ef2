"""A study's stores, centroids and fits. Experiments that ask for the same fit get the same one."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from asae.activations.extraction import extract
from asae.activations.store import ActivationStore, StoreSubset
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.job import FITTING_CODE
from asae.dictionaries.loading import ESTIMATORS, load
from asae.errors import InputError
from asae.images.folder import split_images
from asae.runtime.code_identity import code_digest
from asae.runtime.devices import pick_device, pick_dtype
from asae.runtime.files import digest, file_sha256, write_json
from asae.runtime.progress import show_log
from asae.study import tasks
from asae.study.layout import Study
from asae.study.methods import METHODS, uses_centroids
from asae.study.profile import Budget

Protocol = Literal["shared", "independent", "resampled"]
N_SNAPSHOTS = 6
log = logging.getLogger("asae")


class Lab(Study):
    def __init__(self, profile: str | None = None) -> None:
        super().__init__(profile)
        show_log()
        self.cache = self.data / "cache"
        self.n_runs = self.params.centroids.runs
        self._subsets: dict[tuple[str, str | int], StoreSubset] = {}

    def _run(self, task: Any, *tokens: StoreSubset, **options: Any) -> None:
        tasks.run(task, self.params.compute.launcher, self.cache, *tokens, **options)

    def seed(self, run: int) -> int:
        return 1000 * self.params.seed + run

    def model_options(self, backbone: str) -> dict[str, Any]:
        """The arguments of `Backbone` for one of the profile's entries."""
        entry = self.backbones[backbone]
        local = self.root / entry.name
        return {
            "name": str(local) if (local / "config.json").is_file() else entry.name,
            "image_size": entry.image_size or self.params.extraction.image_size,
            "layer": entry.layer,
            "device": self.params.compute.device,
        }

    def extract(self, backbone: str, images: Path, out: Path, **changes: Any) -> ActivationStore:
        options = self.model_options(backbone)
        options |= self.params.extraction.model_dump(include={"precision", "tokens", "white_level"})
        name = options.pop("name")
        self._run(extract, images=str(images), backbone=name, out=str(out), overwrite=True, **options | changes)
        return ActivationStore(out)

    def store(self, backbone: str) -> ActivationStore:
        return self.train(backbone).store

    def _split(self, backbone: str) -> None:
        store = ActivationStore(self.require(self.data / "activations" / backbone))
        held_out = np.isin(store.paths, self.load_split()["held_out"])
        if held_out.all() or not held_out.any():
            raise InputError("No readable image is left on one side of the split. Add images or raise images.held_out.")
        self._subsets[backbone, "train"] = store.subset(np.flatnonzero(~held_out))
        self._subsets[backbone, "held out"] = store.subset(np.flatnonzero(held_out))

    def train(self, backbone: str) -> StoreSubset:
        if (backbone, "train") not in self._subsets:
            self._split(backbone)
        return self._subsets[backbone, "train"]

    def held_out(self, backbone: str, *, capped: bool = False) -> StoreSubset:
        """`capped` keeps at most `sae.scored_images`, for scores that hold every code in memory."""
        store, images = self.store(backbone), self._subsets[backbone, "held out"].images
        stride = -(-len(images) // self.params.sae.scored_images) if capped else 1
        return store.subset(images[::stride])

    def resample(self, backbone: str, run: int) -> StoreSubset:
        if (backbone, run) not in self._subsets:
            images = self.train(backbone).images
            kept, _ = split_images(len(images), 1 - self.params.audit.resample, self.seed(run) + 1)
            self._subsets[backbone, run] = self.store(backbone).subset(images[kept])
        return self._subsets[backbone, run]

    def centroid_file(self, backbone: str, run: int) -> Path:
        return self.data / "centroids" / f"{backbone}-run{run}.safetensors"

    def distil(self, backbone: str, run: int) -> Path:
        out = self.centroid_file(backbone, run)
        out.parent.mkdir(parents=True, exist_ok=True)
        self._run(
            tasks.distil,
            self.train(backbone),
            n_centroids=self.params.centroids.n_centroids,
            seed=self.seed(run),
            device=self.params.compute.device,
            checkpoint=str(self.cache / "checkpoints"),
            out=str(out),
        )
        return out

    def sizes(self, backbone: str, budget: Budget | None = None) -> dict[str, int]:
        return (budget or self.params.sae).settings(self.params.sae, *self.train(backbone).shape)

    def estimator(self, method: str, **settings: Any) -> DictionaryEstimator:
        """An unfitted model of a named method, with the profile's δ, learning rate and device."""
        kind, fixed = METHODS[method]
        model = ESTIMATORS[kind](device=self.params.compute.device)
        shared = self.params.sae.model_dump(include={"delta", "learning_rate"} & model.get_params().keys())
        return model.set_params(**shared | fixed | settings)

    def fit(
        self,
        backbone: str,
        method: str,
        run: int = 0,
        protocol: Protocol = "independent",
        budget: Budget | None = None,
        centroids: Path | None = None,
        **settings: Any,
    ) -> DictionaryEstimator:
        """Load one run, fitting it first if no experiment has.

        shared: every run has run 0's centroids, as in the paper. independent: each has its own.
        resampled: each also has its own part of the training images.
        """
        sizes = self.sizes(backbone, budget)
        model = self.estimator(method, **sizes | settings, random_state=self.seed(run))
        if all(getattr(model, key) == value for key, value in self.sizes(backbone).items()):
            model.set_params(n_snapshots=N_SNAPSHOTS)
        tokens = self.resample(backbone, run) if protocol == "resampled" else self.train(backbone)
        if uses_centroids(method):
            model.set_params(n_centroids=self.params.centroids.n_centroids)
            if centroids is None and protocol != "resampled":
                centroids = self.require(self.centroid_file(backbone, 0 if protocol == "shared" else run))

        kind, device = type(model).__name__, pick_device(model.device)
        identity = (kind, model.settings(), tokens.fingerprint, centroids and file_sha256(centroids))
        arithmetic = (device.type, str(pick_dtype(model.precision, device)))
        folder = self.cache / "fits" / digest(identity, arithmetic, code_digest(*FITTING_CODE))
        try:
            return load(folder).set_params(device=model.device)
        except InputError:  # not fitted yet, or damaged
            log.info("fitting %s on %s: %s run %d %s", method, backbone, protocol, run, settings or "")
        self._run(
            tasks.fit,
            tokens,
            kind=kind,
            settings=model.settings() | {"device": model.device},
            centroids=centroids and str(centroids),
            checkpoint=str(self.cache / "checkpoints"),
            out=str(folder),
        )
        return load(folder).set_params(device=model.device)

    def runs(
        self, backbone: str, method: str, protocol: Protocol, budget: Budget | None = None, **settings: Any
    ) -> list[DictionaryEstimator]:
        return [self.fit(backbone, method, run, protocol, budget, **settings) for run in range(self.n_runs)]

    def remember(self, identity: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        """`compute(*arguments)`, kept as JSON: for fits too small to save. `identity` covers data and settings."""
        key = digest(identity, code_digest(*FITTING_CODE, "scores/arrays.py", "scores/identifiability.py"))
        path = self.cache / "rows" / f"{key}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_json(path, compute(*arguments))
        return json.loads(path.read_bytes())

    def model_folder(self, method: str, run: int) -> Path:
        """Where the training stage publishes the lead backbone's models."""
        return self.data / "models" / f"{method.lower().removesuffix(' (ours)').replace(' ', '-')}-run{run}"

    def tidy(
        self,
        backbone: str,
        method: str,
        model: DictionaryEstimator,
        scores: Iterable[Mapping[str, float]],
        **labels: Any,
    ) -> pd.DataFrame:
        """One row a measurement. `scores` has a mapping per run or pair of runs; `model` gives their sizes."""
        described = {"backbone": backbone, "method": method, **labels, "images": len(self.train(backbone).images)}
        described |= {key: getattr(model, key) for key in self.sizes(backbone)}
        rows = [
            described | {"metric": metric, "sample": sample, "value": value}
            for sample, measured in enumerate(scores)
            for metric, value in measured.items()
        ]
        return pd.DataFrame(rows)
