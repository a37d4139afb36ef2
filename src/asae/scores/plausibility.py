"""Which of a classifier's classes some images contain, by its own predictions."""

import numpy as np
import torch

from asae.activations.store import StoreSubset
from asae.errors import InputError
from asae.runtime.arithmetic import ordinary_arithmetic


@ordinary_arithmetic
def predicted_classes(images: StoreSubset) -> list[int]:
    """The head's top class for each image, or none if the store lacks the token that the head reads."""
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
        return []
    return torch.cat([head(block).argmax(dim=1) for block in pooled]).tolist()
