"""A study's activations: extraction, and the sides of the split."""

import math
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from asae.activations.backbone import Backbone
from asae.activations.extraction import extract
from asae.activations.joined import Joined
from asae.activations.store import ActivationStore, StoreSubset
from asae.activations.tokens import Indices
from asae.errors import InputError
from asae.images.copies import keeping_copies
from asae.images.folder import split_images
from asae.images.sample import download_sample
from asae.runtime.launcher import launch
from asae.runtime.progress import show_log
from asae.study.paths import Study

_opened_here: dict[str, dict[Any, Any]] = {}


def _thinned(subset: StoreSubset, most: int) -> StoreSubset:
    return subset.store.subset(subset.images[:: math.ceil(len(subset.images) / most)])


class Data(Study):
    def __init__(self, profile: str | None = None, changes: Mapping[str, Any] | None = None) -> None:
        super().__init__(profile, changes)
        show_log()
        self._find_own_modules()
        self.cache = self.data / "cache"
        self._subsets: dict[tuple[Any, ...], Any] = {}
        self._token = uuid4().hex

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_subsets"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A worker maps the stores itself, once for all the jobs that this object sends it."""
        if state["_token"] not in _opened_here:
            _opened_here.clear()
        self.__dict__.update(state, _subsets=_opened_here.setdefault(state["_token"], {}))
        self._find_own_modules()

    def _find_own_modules(self) -> None:
        """A method's module may lie in the study's folder. It comes last, so that it hides no library."""
        if self.params.methods and str(self.root) not in sys.path:
            sys.path.append(str(self.root))

    def _launch(self, task: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        launch(partial(task, *arguments, **options), self.params.compute.launcher, self.cache)

    def model_options(self, backbone: str) -> dict[str, Any]:
        """The arguments of `Backbone` for one of the profile's entries."""
        entry = self.entry(backbone)
        return {
            "name": str(self.local_model(entry.name) or entry.name),
            "image_size": entry.image_size or self.params.extraction.image_size,
            "layer": entry.layer,
            "device": self.params.compute.device,
        }

    def extract(self, backbone: str, images: Path, out: Path, **changes: Any) -> ActivationStore:
        options = self.model_options(backbone)
        options |= self.params.extraction.model_dump(include={"precision", "tokens", "white_level", "channels"})
        name = options.pop("name")
        self._launch(extract, images, name, out=out, overwrite=True, **options | changes)
        return ActivationStore(out)

    def collage_store(self, backbone: str) -> Path:
        return self.out / "cache" / "collage-activations" / backbone

    def more_store(self, backbone: str) -> Path:
        return self.out / "cache" / "more-activations" / backbone

    def extract_more(self, backbone: str) -> StoreSubset:
        """The images of `plausibility.more_images`, none of which is held out."""
        if (folder := self.own_more_images()) is None:
            download_sample(folder := self.cache / "imagenet-sample", how="plausibility.more_images: <folder>")
        store = self.extract(backbone, folder, self.more_store(backbone))
        return store.subset(range(len(store)))

    def with_more(self, backbone: str) -> Joined:
        """The training tokens, and then those that `extract_more` wrote."""
        if (backbone, "more") not in self._subsets:
            self._subsets[backbone, "more"] = Joined(self.train(backbone), ActivationStore(self.more_store(backbone)))
        return self._subsets[backbone, "more"]

    def store(self, backbone: str) -> ActivationStore:
        return self.train(backbone).store

    def _split(self, backbone: str) -> None:
        store = ActivationStore(self.require(self.data / "activations" / backbone))
        held_out = np.isin(store.paths, self.load_split()["held_out"])
        if held_out.all() or not held_out.any():
            raise InputError("No readable image is left on one side of the split. Add images or raise images.held_out.")
        self._subsets[backbone, "train"] = store.subset(np.flatnonzero(~held_out))
        self._subsets[backbone, "held out"] = store.subset(np.flatnonzero(held_out))

    def train(self, backbone: str, *, capped: bool = False) -> StoreSubset:
        """`capped` keeps at most four times `sae.scored_images`."""
        if (backbone, "train") not in self._subsets:
            self._split(backbone)
        whole = self._subsets[backbone, "train"]
        return _thinned(whole, 4 * self.params.sae.scored_images) if capped else whole

    def held_out(self, backbone: str, *, capped: bool = False) -> StoreSubset:
        """`capped` keeps at most `sae.scored_images`, for scores that hold every code in memory."""
        self.train(backbone)
        whole = self._subsets[backbone, "held out"]
        return _thinned(whole, self.params.sae.scored_images) if capped else whole

    def _part(self, backbone: str, choose: Callable[[Indices], Indices]) -> StoreSubset:
        """Those of the distinct training images that `choose` picks, with their copies."""
        train = self.train(backbone)
        return train.subset(keeping_copies(train.store.first_copies[train.images], lambda own: [choose(own)])[0])

    def resample(self, backbone: str, run: int) -> StoreSubset:
        if (backbone, run) not in self._subsets:

            def kept(images: Indices) -> Indices:
                return images[split_images(len(images), 1 - self.params.audit.resample, self.seed(run) + 1)[0]]

            self._subsets[backbone, run] = self._part(backbone, kept)
        return self._subsets[backbone, run]

    def left_out(self, backbone: str, run: int) -> StoreSubset:
        """The training images that `resample` leaves out, at most `sae.scored_images` of them."""
        images = np.setdiff1d(self.train(backbone).images, self.resample(backbone, run).images)
        return _thinned(self.store(backbone).subset(images), self.params.sae.scored_images)

    def half(self, backbone: str, run: int, share: float = 1.0) -> StoreSubset:
        """Runs 2i and 2i + 1 divide the training images between them, and each keeps `share` of its half."""
        if (backbone, run, share) not in self._subsets:

            def kept(images: Indices) -> Indices:
                if len(images) < 2:
                    raise InputError("One training image cannot be divided into disjoint halves. Add images.")
                own = np.random.default_rng([self.params.seed, run // 2]).permutation(images)[run % 2 :: 2]
                return own[: math.ceil(share * len(own))]

            self._subsets[backbone, run, share] = self._part(backbone, kept)
        return self._subsets[backbone, run, share]

    def shape(self, backbone: str) -> tuple[int, int]:
        """The number of training tokens, and their width."""
        return self.train(backbone).shape

    def has_cls(self, backbone: str) -> bool:
        return Backbone(**self.model_options(backbone)).has_cls

    def has_head(self, backbone: str) -> bool:
        return self.store(backbone).head is not None
