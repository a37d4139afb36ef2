"""Are concepts of any use? Class AP asks how well a single one detects each class."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from asae.activations.store import StoreSubset
from asae.dictionaries.estimator import DictionaryEstimator
from asae.runtime.kernels import block_rows


def image_codes(model: DictionaryEstimator, images: StoreSubset) -> NDArray[np.float32]:
    """Each concept's mean code over each image's tokens."""
    per_image, n_atoms = images.store.tokens_per_image, len(model.components_)
    chunks = model.encode_chunks(images, per_image * max(1, block_rows(n_atoms) // per_image))
    return np.concatenate([z.to_scipy().toarray().reshape(-1, per_image, n_atoms).mean(axis=1) for _, z in chunks])


def average_precisions(scores: NDArray[np.floating], labels: NDArray, classes: NDArray) -> NDArray[np.float64]:
    """(classes, concepts): scikit-learn's average precision, with each concept ranked once for all classes."""
    ranks = rankdata(-scores, "max", axis=0)
    own_ranks = (ranks[labels == name] for name in classes)
    return np.array([(rankdata(own, "max", axis=0) / own).mean(axis=0) for own in own_ranks])


def class_ap(model: DictionaryEstimator, train: StoreSubset, held_out: StoreSubset) -> float:
    """The mean held-out average precision of each class's best concept on `train`.

    NaN unless at least two classes have images on both sides.
    """
    seen, unseen = (np.array(side.store.labels)[side.images] for side in (train, held_out))
    if len(classes := np.intersect1d(seen, unseen)) < 2:
        return float("nan")
    chosen = average_precisions(image_codes(model, train), seen, classes).argmax(axis=1)
    return float(average_precisions(image_codes(model, held_out)[:, chosen], unseen, classes).diagonal().mean())
