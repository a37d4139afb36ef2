"""Plausibility against a classifier's head: over all of its classes, and over those that the images contain."""

import numpy as np
import torch
from numpy.typing import NDArray

from asae.activations.store import StoreSubset
from asae.dictionaries.estimator import DictionaryEstimator
from asae.errors import InputError
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.scores import metrics


@ordinary_arithmetic
def predicted_classes(images: StoreSubset) -> NDArray[np.int64] | None:
    """The head's top class for each image, or None if the store lacks the token that the head reads."""
    store, head, tokens = images.store, images.store.head, images.store.manifest["tokens"]
    if head is None:
        raise InputError(f"{store.backbone} has no classifier that reads the stored layer.")
    if head.reads == "cls" and store.has_cls:
        blocks = np.array_split(images.images, len(images.images) // 1024 + 1)
        pooled = (torch.from_numpy(store.cls(block)) for block in blocks)
    elif (head.reads == "cls") == (tokens == "cls"):
        count = store.tokens_per_image
        pooled = (raw.unflatten(0, (-1, count)).mean(dim=1) for raw in images.chunks(32 * count))
    else:
        return None
    return torch.cat([head(block).argmax(dim=1) for block in pooled]).numpy()


def present_classes(images: StoreSubset, least: int, *more: StoreSubset) -> NDArray[np.int64]:
    """The head's classes that it predicts for at least `least` of all these images. The labels are the model's own."""
    predicted = [classes for part in (images, *more) if (classes := predicted_classes(part)) is not None]
    return np.flatnonzero(np.bincount(np.concatenate(predicted)) >= least) if predicted else np.array([], np.int64)


def head_scores(model: DictionaryEstimator, classes: torch.Tensor, present: NDArray[np.int64]) -> dict[str, float]:
    """`classes` holds the head's vectors, which lie in the raw space."""
    atoms = model.components_ * model.scale_
    among_present = metrics.plausibility(atoms, classes[present]) if len(present) else float("nan")
    return {"plausibility": metrics.plausibility(atoms, classes), "present": among_present}
