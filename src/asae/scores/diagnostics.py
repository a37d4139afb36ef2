"""Signs of a healthy fit: where the error lies, how alike the atoms are, and how often they fire."""

import numpy as np
import pandas as pd
import torch

from asae.activations.store import StoreSubset
from asae.dictionaries.estimator import DictionaryEstimator
from asae.scores.arrays import cosine_blocks

_BINS = np.linspace(-1, 1, 101)


def binned_loss(model: DictionaryEstimator, n_bins: int) -> pd.Series:
    """The loss curve as means over about `n_bins` stretches, each under its first step."""
    loss = pd.Series(model.loss_curve_).rename_axis("step")
    stride = max(1, len(loss) // n_bins)
    return loss.groupby(loss.index // stride * stride).mean()


def diagnose(model: DictionaryEstimator, images: StoreSubset) -> pd.DataFrame:
    """Rows of (panel, x, value). The "cls" panel is there only if the store keeps CLS tokens."""
    store, atoms = images.store, torch.tensor(model.components_)
    errors, firings = torch.zeros(store.tokens_per_image), torch.zeros(len(atoms))
    for x, codes in model.encode_chunks(images, 8 * store.tokens_per_image):
        squared = (codes.times(atoms.to(x.device)) - x).square().mean(dim=1)
        errors += squared.view(-1, store.tokens_per_image).sum(dim=0).cpu()
        firings += codes.firings().cpu()

    pairs = np.zeros(len(_BINS) - 1)
    for start, block in cosine_blocks(atoms, atoms, ("atoms", "atoms")):
        np.fill_diagonal(block[:, start:], 2)  # outside every bin
        pairs += np.histogram(block, _BINS)[0]

    panels = {
        "loss": binned_loss(model, 100),
        "cosine": pd.Series(pairs / max(pairs.sum(), 1), (_BINS[:-1] + _BINS[1:]) / 2),
        "firing": pd.Series(firings.sort(descending=True).values.numpy() / images.n_tokens, 1 + np.arange(len(atoms))),
        "position": pd.Series(errors.numpy() / len(images.images)),
    }
    if store.has_cls:
        panels["cls"] = pd.Series([model.summarise(store.cls(images.images))["error"]])
    return pd.concat(panels, names=["panel", "x"]).rename("value").reset_index()
