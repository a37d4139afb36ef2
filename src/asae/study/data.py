"""A study's activations: extraction, and the sides of the split."""

import json
import math
import os
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from asae.activations.extraction import extract
from asae.activations.store import ActivationStore, StoreSubset
from asae.errors import InputError
from asae.images.copies import Indices, keeping_copies
from asae.runtime.files import digest
from asae.runtime.launcher import launch
from asae.runtime.progress import show_log
from asae.study.results import Study


@lru_cache(maxsize=8)
def _sides(store: Path, split: Path, _notebook: str) -> tuple[StoreSubset, StoreSubset]:
    """A worker maps a store once for all the jobs of one notebook."""
    opened = ActivationStore(store)
    held_out = np.isin(opened.paths, json.loads(split.read_bytes())["held_out"])
    if held_out.all() or not held_out.any():
        raise InputError("No readable image is left on one side of the split. Add images or raise images.held_out.")
    return opened.subset(np.flatnonzero(~held_out)), opened.subset(np.flatnonzero(held_out))


class Data:
    def __init__(self, study: Study) -> None:
        show_log()
        self.study, self.params, self.cache = study, study.params, study.cache
        self._stores, self._notebook = {study.lead: study.data / "activations" / study.lead}, uuid4().hex

    @property
    def images(self) -> Path:
        """The folder that the first stage chose."""
        return self.study.root / json.loads(self.study.require(self.study.data / "images.json").read_bytes())["folder"]

    def launch(self, job: Callable[[], object]) -> None:
        """Here, or on every rank of the profile's launcher."""
        launch(job, self.params.compute.launcher, self.cache)

    def options(self, backbone: str) -> dict[str, Any]:
        """The arguments of `asae.extract` for one of the profile's backbones."""
        entry, options = self.study.backbones[backbone], self.params.extraction.model_dump(exclude={"backbones"})
        name = str(self.study.local_model(entry.name) or "@".join(filter(None, [entry.name, entry.revision])))
        own = {"backbone": name, "layer": entry.layer, "image_size": entry.image_size or options["image_size"]}
        return options | own | {"device": self.params.compute.device}

    def extract(self, backbone: str, images: Path, **changes: Any) -> ActivationStore:
        """Into the cache, which keeps what is there already."""
        key = digest(os.path.relpath(images, self.study.root), self.study.backbones[backbone].model_dump(), changes)
        out = self.cache / "activations" / f"{backbone}-{key}"
        self.launch(partial(extract, images, out=out, overwrite=True, **self.options(backbone) | changes))
        return ActivationStore(out)

    def _split(self, backbone: str) -> tuple[StoreSubset, StoreSubset]:
        if backbone not in self._stores:  # only the first has a stage, so that Table 1 waits for no other
            self._stores[backbone] = self.extract(backbone, self.images).folder
        return _sides(self.study.require(self._stores[backbone]), self.study.data / "images.json", self._notebook)

    def train(self, backbone: str) -> StoreSubset:
        return self._split(backbone)[0]

    def held_out(self, backbone: str) -> StoreSubset:
        """At most `sae.scored_images`, since some scores hold every code in memory."""
        whole = self._split(backbone)[1]
        return whole.subset(np.arange(len(whole))[:: math.ceil(len(whole) / self.params.sae.scored_images)])

    def part(self, backbone: str, start: float, stop: float, draw: int) -> StoreSubset:
        """The training images between two shares of a random order. Copies of a picture stay together."""

        def chosen(images: Indices) -> list[Indices]:
            order = np.random.default_rng([self.params.seed, draw]).permutation(images)
            return [order[round(start * len(order)) : round(stop * len(order))]]

        train = self.train(backbone)
        return train.subset(keeping_copies(train.store.first_copies[train.images], chosen)[0])
