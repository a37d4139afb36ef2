"""Scores that need a model and its tokens, and the null for stability."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from asae.activations.store import StoreSubset
from asae.activations.tokens import Tokens
from asae.dictionaries.estimator import DictionaryEstimator
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.devices import pick_device
from asae.runtime.kernels import linear
from asae.scores.arrays import unit_rows


@ordinary_arithmetic
def ood_score(model: DictionaryEstimator, tokens: Tokens) -> float:
    """`metrics.ood_score` against any number of raw tokens."""
    device = pick_device(model.device)
    units = torch.from_numpy(unit_rows(model.components_, "atoms")).float().to(device)
    best = units.new_full((len(units),), -1.0)
    for chunk in tokens.chunks(1024):  # small enough to stay in the cache
        best = best.maximum(linear(F.normalize(model.standardise(chunk.to(device))), units).amax(dim=0))
    return float(1 - best.cpu().clamp(max=1).double().mean())


def random_twin(atoms: NDArray[np.floating], rng: np.random.Generator) -> NDArray[np.float64]:
    """Gaussian atoms with the mean and covariance of these unit atoms: the same shape and no concepts."""
    units = unit_rows(atoms, "atoms")
    mean = units.mean(axis=0)
    _, values, axes = torch.linalg.svd(torch.from_numpy(units - mean), full_matrices=False)
    spread = (values[:, None] * axes).numpy() / np.sqrt(len(units))
    return mean + rng.standard_normal((len(units), len(spread))) @ spread


@ordinary_arithmetic
def splice_agreement(model: DictionaryEstimator, images: StoreSubset) -> float:
    """How often the classifier's top class survives replacing the tokens by their reconstruction.

    NaN when the head does not read these tokens, such as a ViT's head beside a model of its patches.
    """
    store, head = images.store, images.store.head
    if head is None or (head.reads == "cls") != (store.manifest["tokens"] == "cls"):
        return float("nan")
    agreeing = 0
    for raw in images.chunks(32 * store.tokens_per_image):
        rebuilt = torch.from_numpy(model.inverse_transform(model.transform(raw)))
        before, after = (head(x.unflatten(0, (-1, store.tokens_per_image)).mean(dim=1)) for x in (raw, rebuilt))
        agreeing += int((before.argmax(dim=1) == after.argmax(dim=1)).sum())
    return agreeing / len(images.images)
