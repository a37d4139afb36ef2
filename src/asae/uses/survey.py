"""Audit a set of images: which concepts they hold, which set a class apart, and which a classifier leans on."""

import logging
from difflib import get_close_matches
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from asae.activations.head import Head
from asae.activations.store import ActivationStore, StoreSubset
from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator, check_is_model
from asae.errors import InputError
from asae.figures.explanations import Example, draw_examples
from asae.runtime.files import readable
from asae.scores.concepts import heat_maps
from asae.scores.image_tables import ByClass, correlations, image_tables, two_group_thresholds
from asae.uses.heads import backbone_classes, linear_head, output_of
from asae.uses.steering import concept_id

MOST_PANELS = 600  # beyond this one figure is too large to draw
log = logging.getLogger("asae")


def survey(model: DictionaryEstimator, store: ActivationStore | StoreSubset) -> "Survey":
    """Measure every concept in every image of a store, or of a subset of one, in one pass."""
    check_is_model(model)
    if not isinstance(store, ActivationStore | StoreSubset):
        raise InputError(f"A survey needs a store, as `asae.extract` gives, and not a {type(store).__name__}.")
    model.check_same_features(store.width, store.origin)
    return Survey(model, store.subset(range(len(store))))


class Survey:
    """
    Attributes
    ----------
    scores : DataFrame with a row for each image, by its path, and a column for each concept
        The concept's strength at the token where it is strongest: its code times its atom's length.
    means : the same, averaged over the image's tokens
    pooled : (images, d) each image's mean raw token, which is what `reliance` gives to a head
    labels : each image's class
    thresholds : for each concept, the score above which an image has it. You may edit them.
    """

    def __init__(self, model: DictionaryEstimator, images: StoreSubset) -> None:
        self.model, self.images = model, images
        self._peaks, self._means, self.pooled = image_tables(model, images)
        self._ids, paths = concept_table.blank(len(model.components_)).index, pd.Index(images.paths, name="image")
        self.scores, self.means = (pd.DataFrame(t, paths, self._ids, copy=False) for t in (self._peaks, self._means))
        self.labels = pd.Series(images.labels, paths, name="label")
        self._by_class: ByClass | None = None

    def __repr__(self) -> str:
        return f"Survey({len(self.images):,} images × {len(self._ids):,} concepts)"

    @cached_property
    def thresholds(self) -> pd.Series:
        return pd.Series(two_group_thresholds(self._peaks), self._ids, name="threshold", dtype=float)

    def has(self, concept: int) -> pd.Series:
        """For each image, whether it scores above the concept's threshold."""
        concept = concept_id(concept, len(self._ids))
        return self.scores[concept] > self.thresholds[concept]

    def top_images(self, concept: int, count: int = 12) -> pd.Index:
        """The paths of those in which the concept is strongest, strongest first. It fires in each."""
        return self.scores.index[self.top_rows(concept, count)]

    def top_rows(self, concept: int, count: int) -> NDArray[np.int64]:
        if count < 1:
            raise InputError(f"The number of images must be at least 1, not {count}.")
        peaks = self._peaks[:, concept_id(concept, len(self._ids))]
        rows = np.argsort(-peaks, kind="stable")[:count]
        return rows[peaks[rows] > 0]

    def _members(self, label: str) -> NDArray[np.bool_]:
        if not (members := (self.labels == str(label)).to_numpy()).any():
            classes = sorted(self.labels.unique())
            near = get_close_matches(str(label), classes) or classes[:5]
            raise InputError(f"No image is of class {label!r}. The classes include {', '.join(map(repr, near))}.")
        return members

    def _named(self, **columns: Any) -> pd.DataFrame:
        names = concept_table.completed(self.model.concepts_, len(self._ids))["name"]
        return pd.DataFrame({"name": names, **columns}, self._ids)

    def contrast(self, label: str, *, rival: str | None = None) -> pd.DataFrame:
        """The concepts that set one class apart, best first: by `in_class` less `in_rival`, and then by `auc`.

        `in_class`, `in_rival` and `elsewhere` are the shares of images that have the concept: in this class, in the
        `rival` class where it is next commonest, and in all others. So what a similar class shares counts for nothing.
        `auc` is the chance that an image of the class scores above any other image, with a tie as a half.
        If you name the `rival`, it is the rival for every concept, and `auc` is against its images alone.
        """
        if self._members(label).all():
            raise InputError(f"Every image is of class {label!r}, so there are no others to tell it from.")
        # One pass serves every class, until the labels or the thresholds are edited.
        if not (self._by_class and self._by_class.is_for(self.labels, self.thresholds)):
            self._by_class = ByClass(self._peaks, self.labels, self.thresholds)
        table = self._named(**self._by_class.contrast(str(label)))
        if rival is not None:
            if str(rival) == str(label):
                raise InputError(f"The rival must be another class than {label!r}.")
            both = self._members(label) | self._members(rival)
            pair = ByClass(self._peaks[both], self.labels[both], self.thresholds).contrast(str(label))
            table = table.assign(in_rival=pair["in_rival"], rival=str(rival), auc=pair["auc"])
        return table.iloc[np.lexsort([-table["auc"], table["in_rival"] - table["in_class"]])]

    def reliance(
        self, head: Any, label: str, *, target: int | str | None = None, rival: int | str | None = None
    ) -> pd.DataFrame:
        """Each concept's part of a linear head's margin on the images of one class, largest first.

        An image's margin is its class's logit less the best other one. `part` is the mean over those images of what
        the concept adds to it. `attrs["margin"]` is their mean margin, and `attrs["rest"]` is what no concept
        gives: the head's bias, the mean token, and the model's error.

        Parameters
        ----------
        head : a scikit-learn classifier or pipeline, or a torch module, that reads rows of `pooled`
        target : the class's output, by index or by name. The outputs of `store.head` have the backbone's class names.
            By default the head's `classes_` say, or else it must have an output for each class, in sorted order.
            It is asked for where that order is in doubt: 2 and 10, or a head that mostly answers otherwise.
        rival : the output to measure every margin against, in the same way
        """
        members, kind = self._members(label), self.images.store.manifest["tokens"]
        if isinstance(head, Head) and (head.reads == "cls") != (kind == "cls"):
            raise InputError(f"This head reads the {head.reads} token, and the store holds {kind} tokens.")
        # Other classes' images come along, so that a class of one image still shows whether the head is linear.
        others = self.pooled[:: max(1, len(members) // 64)]
        tokens = np.concatenate([self.pooled[members], others], dtype=np.float64)
        weights, logits = linear_head(head, tokens, self.model.scale_.astype(np.float64))
        logits = logits[: members.sum()]
        is_by_name = isinstance(head, Head) and (isinstance(rival, str) or not isinstance(target, Integral))
        names = backbone_classes(self.images.store) if is_by_name else []
        find = partial(output_of, head, len(weights), classes=sorted(self.labels.unique()), names=names)
        own = find(str(label) if target is None else target)
        rivals = np.where(np.arange(len(weights)) == own, -np.inf, logits).argmax(axis=1)
        is_doubted = (logits[:, own] - logits[np.arange(len(logits)), rivals]).mean() < 0
        if is_doubted and target is None and not names and str(label) not in list(getattr(head, "classes_", ())):
            raise InputError(
                f"The head mostly puts {label!r} in other outputs than {own}, so that may not be its own. "
                "Give its index as target=."
            )
        if rival is not None:
            rivals[:] = find(rival)
        if own in rivals:
            raise InputError(f"The rival must be another class than {label!r}.")
        atoms = self.model.components_.astype(np.float64)
        directions = atoms / np.linalg.norm(atoms, axis=1, keepdims=True).clip(min=1e-30) * self.model.scale_
        parts, rows = np.zeros(len(atoms)), np.flatnonzero(members)
        for other in np.unique(rivals):
            strengths = self._means[rows[rivals == other]].sum(axis=0, dtype=np.float64)
            parts += strengths * (directions @ (weights[own] - weights[other])) / len(rows)
        margin = float((logits[:, own] - logits[np.arange(len(rows)), rivals]).mean())
        if is_doubted:
            log.warning("The head mostly puts %r in other classes.", label)
        table = self._named(part=parts).sort_values("part", ascending=False, kind="stable")
        table.attrs = {"margin": margin, "rest": margin - float(parts.sum())}
        return table

    def match(self, other: "Survey") -> pd.DataFrame:
        """For each concept, the other model's whose scores correlate best with its own, on the images of both.

        The models may differ in backbone, layer and size. `mutual` says that each is the other's best. A concept that
        correlates with none has no `match`.
        """
        if not isinstance(other, Survey):
            raise InputError(f"`match` compares two surveys, and got a {type(other).__name__}. See `asae.survey`.")
        _, own_rows, other_rows = np.intersect1d(self._contents(), other._contents(), return_indices=True)
        if len(own_rows) < 3:
            raise InputError(f"The two surveys share {len(own_rows)} images, and a correlation needs at least 3.")
        if len(own_rows) < min(len(set(one._contents())) for one in (self, other)):
            log.warning("Matching on the %d images that both surveys have.", len(own_rows))
        alike = correlations(self._peaks, own_rows, other._peaks, other_rows)
        best, strength = alike.argmax(axis=1), alike.max(axis=1)
        table = self._named(
            match=pd.Series(best, dtype="Int64").where(strength > 0),
            match_name=np.where(strength > 0, other._named()["name"].to_numpy()[best], ""),
            correlation=strength,
            mutual=(alike.argmax(axis=0)[best] == self._ids) & (strength > 0),
        )
        return table.sort_values("correlation", ascending=False, kind="stable")

    def _contents(self) -> list[str]:
        """Images are the same if their bytes are, whatever they are called."""
        digests = self.images.store.manifest["image_digests"]
        return [digests[index] for index in self.images.images]

    def plot(self, concepts: Any, count: int = 6) -> Figure:
        """A row for each of these concepts: its top images, coloured where it fires."""
        ids = [concept_id(concept, len(self._ids)) for concept in np.atleast_1d(concepts).tolist()]
        if not ids or len(ids) * count > MOST_PANELS:
            raise InputError(f"One figure holds 1 to {MOST_PANELS} pictures, not {len(ids)} concepts × {count}.")
        names, rows = self._named()["name"], {}
        for concept in ids:
            title = f"#{concept} {names[concept]}\nin {self.has(concept).mean():.0%} of images"
            rows[title] = self.examples(concept, count)
        return draw_examples(rows)

    def examples(self, concept: int, count: int) -> list[Example]:
        """A concept's top images, each with its class and its heat map."""
        store, top = self.images.store, self.images.images[self.top_rows(concept, count)].tolist()
        maps = heat_maps(self.model, store, [(concept, image) for image in top])
        return [
            Example(readable(store.labels[image]), np.asarray(store.picture(image)), heat)
            for image, heat in zip(top, maps, strict=True)
        ]
