"""Which concepts a picture holds, where, and what each adds to a class."""

import copy
import logging
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor, nn

from asae.activations.backbone import Backbone
from asae.activations.origin import check_token_kind
from asae.activations.store import ActivationStore
from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator, check_is_model
from asae.errors import InputError
from asae.figures.explanations import Row, draw_rows
from asae.images.channels import Channels, check_channels
from asae.images.decode import Crop, UnreadableImageError, as_shown, read_image
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.devices import Device, pick_device
from asae.runtime.files import PathLike, readable
from asae.scores.telling import telling_concepts
from asae.uses.classes import score_slopes
from asae.uses.context import Context
from asae.uses.steering import concept_id

_DOMINANT = 0.5  # of a concept's strength over all classes
log = logging.getLogger("asae")


@dataclass(frozen=True)
class Explanation:
    """
    Attributes
    ----------
    picture : (size, size, 3) the crop that the backbone saw
    maps : (k, rows, columns) each concept's code at each token
    concepts : ids of the concepts that fire, by falling share
    shares : (k,) each concept's part of the standardised reconstruction, projected on the whole. They sum to 1.
    target : the class that `contributions` is about, if the backbone has a classifier
    contributions : (k,) what each concept adds to that class's logit, or None if the classifier ignores these tokens
        It is the logit's slope along the concept's factor in `steer`: exact for a linear head, and else first-order.
    notes : each firing concept's name and any reproducibility. A `pretrained` model's may have a dominant class.
    """

    name: str
    picture: NDArray[np.uint8]
    maps: NDArray[np.float32]
    concepts: NDArray[np.int64]
    shares: NDArray[np.float64]
    target: str | None
    contributions: NDArray[np.float64] | None
    notes: dict[int, str] = field(default_factory=dict)
    context: Context | None = field(default=None, repr=False, compare=False)

    def telling(self, count: int = 6) -> list[int]:
        """The concepts that are stronger here than they usually are, in different regions. The best comes first.

        Where `concepts_` has `on_halves`, as after `asae fit --runs`, those that come back are preferred.
        """
        if self.context is None:
            return telling_concepts(self.maps, None, count)
        return telling_concepts(
            self.maps * self.context.lengths[:, None, None], self.context.usual, count, self.context.returns
        )

    def rows(self, n_concepts: int, ids: Sequence[int] | None = None) -> list[Row]:
        """The most telling concepts, and then those that move the class most. Or only the given ones."""
        if n_concepts < 1:
            raise InputError(f"The number of concepts to show must be at least 1, not {n_concepts}.")
        title, effects = self.name, self.contributions
        if self.target is not None and (effects is None or ids is not None):
            title += f"\n{self.target.split(',')[0]}{': not traced to these tokens' if effects is None else ''}"
        if ids is not None:
            return [self._row(title, [concept_id(concept, len(self.maps)) for concept in ids])]
        rows = [self._row(title, self.telling(n_concepts))]
        if self.target is not None and effects is not None:
            deciding = sorted(self.concepts, key=lambda concept: -abs(effects[concept]))[:n_concepts]
            rows.append(self._row(f"for and against\n{self.target.split(',')[0]}", deciding))
        return rows

    def _row(self, title: str, concepts: Sequence[int]) -> Row:
        examples = [self.context.examples(concept, self.picture) for concept in concepts] if self.context else []
        return Row(title, self.picture, [self._panel(concept) for concept in concepts], examples)

    def _panel(self, concept: int) -> tuple[str, NDArray[np.float32]]:
        effect = "" if self.contributions is None else f"\nlogit {self.contributions[concept]:+.2f}"
        note = f"\n{self.notes[concept]}" if concept in self.notes else ""
        share = f"{self.shares[concept]:.1%}" if self.maps[concept].any() else "does not fire"
        return f"#{concept}: {share}{effect}{note}", self.maps[concept]

    def plot(self, n_concepts: int = 6, *, ids: Sequence[int] | None = None) -> Figure:
        return draw_rows(self.rows(n_concepts, ids))


def explain(
    model: DictionaryEstimator, picture: PathLike | Image.Image, *, target: int | str | None = None, **source: Any
) -> Explanation:
    """Find a model's concepts in one picture.

    A model that was fitted on a store knows its backbone, layer and crop, and needs nothing more.

    Parameters
    ----------
    picture : a path or a PIL image
    target : a class of the backbone's classifier, by name or index; by default the predicted one
    store : a store of the same features, or its folder
        `plot` shows each concept in its images too. It also says how the features were made, if the model does not.
    backbone, layer, image_size, tokens, transform, device, channels : as in `extract`, to replace or add to that record
        A network that was given to `extract` as an `nn.Module` must be given here too.
    """
    return Explainer(model, **source)(picture, target)


class Explainer:
    """Loads the backbone once, for many pictures."""

    @ordinary_arithmetic
    @torch.inference_mode(False)
    def __init__(
        self,
        model: DictionaryEstimator,
        *,
        store: ActivationStore | PathLike | None = None,
        backbone: PathLike | nn.Module | None = None,
        layer: int | str | None = None,
        image_size: int | None = None,
        tokens: str | None = None,
        transform: Callable[..., Any] | None = None,
        device: Device = "auto",
        channels: Channels = None,
    ) -> None:
        opened = store if store is None or isinstance(store, ActivationStore) else ActivationStore(store)
        self.model, self.recipe = model, _recipe(model, opened)
        self.context = Context(model, opened)
        self.channels = check_channels(channels) or self.recipe.get("channels")
        recorded = Crop(**self.recipe["crop"]) if "crop" in self.recipe else None
        source = _source(self.recipe, backbone, transform)
        if recorded is None and image_size is None and isinstance(source, str):
            raise InputError(
                "This model does not record its pictures' size. Give image_size (--image-size), or a store of the "
                "same activations (store=, --store)."
            )
        size = image_size or (recorded.size if recorded and transform is None else None)
        layer = self.recipe.get("layer") if layer is None else layer
        is_on_hub = (
            isinstance(source, str) and transform is None and not Path(source.removeprefix("local-dir:")).exists()
        )
        load = _last_loaded if is_on_hub else _last_loaded.__wrapped__
        loaded, identity = load(source, size, layer, pick_device(device), transform, threading.get_ident())
        self.backbone = copy.copy(loaded)
        self.tokens = tokens or self.recipe.get("tokens", "patch")
        check_token_kind(self.tokens, self.backbone.name, self.backbone.has_cls)
        model.check_same_features(self.backbone.width, identity | {"layer": self.backbone.layer})
        if self.recipe.get("transform") not in (None, identity.get("transform")):
            log.warning("This transform gives other pixels than the one that the model's activations came through.")
        if recorded and type(self.backbone.crop) is Crop and recorded.size == size and transform is None:
            self.backbone.crop = recorded
        self.backbone.dtype = getattr(torch, self.recipe.get("precision", "float32"))

    @ordinary_arithmetic
    @torch.inference_mode(False)
    def __call__(self, picture: PathLike | Image.Image, target: int | str | None = None) -> Explanation:
        name, image = self._read(picture)
        pixels = self.backbone.prepare(image)
        features = self.backbone([pixels])
        # Rounded as a store rounds them, so that the same concepts win.
        raw = features.tokens(self.tokens)[0].to(getattr(torch, self.recipe.get("dtype", "float32")))
        codes, atoms = self.model.transform(raw).astype(np.float64), self.model.components_
        rebuilt = codes @ atoms
        shares = _along_atoms(codes, atoms, rebuilt) / (np.square(rebuilt).sum() or 1)
        firing = np.flatnonzero(np.ravel(codes.sum(axis=0)))
        label, slopes = self._slopes(self.backbone.normalise([pixels]), target)
        return Explanation(
            name=name,
            picture=np.asarray(self.backbone.crop(image)),
            maps=codes.T.astype(np.float32).toarray().reshape(-1, *self._grid()),
            concepts=firing[np.argsort(-shares[firing], kind="stable")],
            shares=shares,
            target=label,
            contributions=None if slopes is None else _along_atoms(codes, atoms * self.model.scale_, slopes),
            notes=self._notes(firing),
            context=self.context,
        )

    def _notes(self, concepts: NDArray[np.int64]) -> dict[int, str]:
        table = concept_table.completed(self.model.concepts_, len(self.model.components_)).loc[concepts]
        notes = table["name"]
        if {"first_class", "first_share"} <= set(table):
            classes = table["first_class"].map("most in {}".format).where(table["first_share"] > _DOMINANT, "")
            notes = notes.where(notes != "", classes)
        if self.context.returns is not None:
            notes = (notes + [f"\nreproducibility {score:.2f}" for score in self.context.returns[concepts]]).str.strip()
        return notes[notes != ""].to_dict()

    def _grid(self) -> list[int]:
        return self.backbone.grid if self.tokens == "patch" else [1, 1]

    def _read(self, picture: PathLike | Image.Image) -> tuple[str, Image.Image]:
        levels = self.recipe.get("white_levels")
        if isinstance(picture, Image.Image):
            return "", as_shown(picture, levels, self.channels)
        if not isinstance(picture, str | os.PathLike):
            raise InputError(f"The picture must be a path or a PIL image, not a {type(picture).__name__}.")
        try:
            return readable(Path(picture).name), read_image(Path(picture), white_levels=levels, channels=self.channels)
        except UnreadableImageError as error:
            raise InputError(f"{readable(os.fspath(picture))} cannot be read: {error}.") from None

    def _slopes(self, pixels: Tensor, target: int | str | None) -> tuple[str | None, NDArray[np.float32] | None]:
        """The class, and its logit's gradient with respect to each modelled token."""
        if self.backbone.network.logits is None:
            if target is not None:
                raise InputError(f"{self.backbone.name} has no classifier, so there is no class {target!r}.")
            return None, None
        label, gradient = score_slopes(self.backbone, pixels, target)
        if gradient is None:
            return label, None
        slopes = self.backbone.features_of(gradient).tokens(self.tokens)[0].cpu().numpy()
        # Moving the mean token moves every patch.
        slopes = slopes * np.prod(self.backbone.grid) if self.tokens == "pooled" else slopes
        return label, slopes if slopes.any() else None


@lru_cache(maxsize=1)
def _last_loaded(
    source: Any, size: int | None, layer: int | str | None, device: Device, transform: Any, _thread: int
) -> tuple[Backbone, dict[str, Any]]:
    """Loading and checking a backbone takes ten times as long as a picture. Its hooks can serve only one thread."""
    backbone = Backbone(source, size, layer, device, transform=transform)
    return backbone, backbone.identity()


def _along_atoms(codes: Any, atoms: NDArray[np.float32], vectors: NDArray[Any]) -> NDArray[np.float64]:
    """For each concept, Σ over tokens of code · ⟨atom, the token's vector⟩."""
    return ((codes.T @ vectors) * atoms).sum(axis=1)


def _recipe(model: DictionaryEstimator, store: ActivationStore | None) -> dict[str, Any]:
    check_is_model(model)
    if store is None:
        return model.origin_ or {}
    model.check_same_features(store.width, store.origin)
    return store.origin or {}


def _source(recipe: dict[str, Any], backbone: PathLike | nn.Module | None, transform: Any) -> str | nn.Module:
    if "transform" in recipe and transform is None:
        raise InputError(
            f"The activations came from your own {recipe['backbone']} and transform. "
            "Give both to `asae.explain`, as backbone= and transform=."
        )
    if backbone is not None:
        return backbone if isinstance(backbone, nn.Module) else os.fspath(backbone)
    if recipe.get("own_network"):
        raise InputError(f"The activations came from your own {recipe['backbone']}. Give it as backbone=.")
    if not recipe:
        raise InputError(
            "This model was fitted on an array, so it knows no backbone. Give backbone, layer and image_size "
            "(--backbone, --layer, --image-size), or a store of the same activations (store=, --store)."
        )
    return recipe["backbone"]
