"""Score several runs of one method: each run alone, and each pair of runs."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from asae.activations.store import StoreSubset
from asae.activations.tokens import Tokens
from asae.dictionaries.estimator import DictionaryEstimator
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.devices import pick_device
from asae.runtime.kernels import linear
from asae.scores import metrics
from asae.scores.arrays import unit_rows
from asae.scores.matching import match_atoms
from asae.scores.reproducibility import TRUSTED_ABOVE, atoms_in_space_of, code_correlations, reproducibility

Models = Sequence[DictionaryEstimator]
MATCHED_ABOVE = 0.9


@ordinary_arithmetic
def ood_score(model: DictionaryEstimator, tokens: Tokens, atoms: NDArray[np.floating] | None = None) -> float:
    """`metrics.ood_score` against any number of raw tokens, for the model's atoms or for others in their space."""
    device = pick_device(model.device)
    units = torch.from_numpy(unit_rows(model.components_ if atoms is None else atoms, "atoms")).float().to(device)
    best = units.new_full((len(units),), -1.0)
    for chunk in tokens.chunks(1024):  # small enough to stay in the cache
        best = best.maximum(linear(F.normalize(model.standardise(chunk.to(device))), units).amax(dim=0))
    return float(1 - best.cpu().clamp(max=1).double().mean())


def code_scores(model: DictionaryEstimator, held_out: Tokens) -> dict[str, float]:
    codes = model.transform(held_out)
    return {
        "connectivity": metrics.connectivity(codes),
        "negative_interference": metrics.negative_interference(codes, model.components_),
    }


def pair_scores(models: Models) -> list[dict[str, float]]:
    """The paper's two measures of agreement, for each pair of runs."""
    pairs = combinations([atoms_in_space_of(model, models[0]) for model in models], 2)
    return [{"stability": metrics.stability(*pair), "max_cosine": metrics.max_cosine(*pair)} for pair in pairs]


def random_twin(atoms: NDArray[np.floating], rng: np.random.Generator) -> NDArray[np.float64]:
    """Gaussian atoms with the mean and covariance of these unit atoms: the same shape and no concepts."""
    units = unit_rows(atoms, "atoms")
    mean = units.mean(axis=0)
    _, values, axes = torch.linalg.svd(torch.from_numpy(units - mean), full_matrices=False)
    spread = (values[:, None] * axes).numpy() / np.sqrt(len(units))
    return mean + rng.standard_normal((len(units), len(spread))) @ spread


def audit_pairs(models: Models, held_out: Tokens, seed: int) -> list[dict[str, float]]:
    """Stability for each pair of runs, with the checks that a shared direction or an idle atom cannot pass."""
    rng = np.random.default_rng(seed)
    units = [unit_rows(atoms_in_space_of(model, models[0]), "atoms") for model in models]
    twins = [random_twin(atoms, rng) for atoms in units]
    codes = [model.transform(held_out) for model in models]
    rows = []
    for a, b in combinations(range(len(models)), 2):
        matching = match_atoms(units[a], units[b])
        rows.append(
            {
                "stability": float(matching.cosines.mean()),
                "null_stability": metrics.stability(twins[a], twins[b]),
                "centred": metrics.stability(units[a] - units[a].mean(axis=0), units[b] - units[b].mean(axis=0)),
                "matched": float(np.mean(matching.cosines > MATCHED_ABOVE)),
                "code_correlation": float(code_correlations(codes[a], codes[b], matching).mean()),
            }
        )
    return rows


def promise_scores(models: Models, held_out: Tokens) -> dict[str, float]:
    """Do concepts that return under a new seed also return on other images?

    `models` are a run, one with another seed on the same images, and one on disjoint images. A concept is trusted,
    or returns, above TRUSTED_ABOVE. Trust goes by the atoms alone, and then by their codes too.
    """
    first, again, elsewhere = models
    returns = reproducibility([first, elsewhere]) > TRUSTED_ABOVE
    scores = {}
    for by, X in (("atoms", None), ("codes", held_out)):
        trusted = reproducibility([first, again], X) > TRUSTED_ABOVE
        scores[f"trusted_by_{by}"] = float(trusted.mean())
        for name, chosen in (("trusted", trusted), ("others", ~trusted)):
            scores[f"{name}_by_{by}_return"] = float(returns[chosen].mean()) if chosen.any() else float("nan")
    return scores


def drift(atoms: NDArray[np.floating], start: NDArray[np.floating]) -> float:
    """1 − the mean cosine of each atom with its own start."""
    return float(1 - (unit_rows(atoms, "atoms") * unit_rows(start, "start")).sum(axis=1).mean())


def training_course(models: Models) -> pd.DataFrame:
    """Stability of each pair at every snapshot and at the end, with the pair's mean drift."""
    steps = [*models[0].snapshot_steps_.tolist(), len(models[0].loss_curve_)]
    courses = [[*model.snapshots_, model.components_] for model in models]
    rows = []
    for (a, first), (b, second) in combinations(enumerate(courses), 2):
        for step, one, other in zip(steps, first, second, strict=True):
            rescaled = [atoms * (models[run].scale_ / models[0].scale_) for atoms, run in ((one, a), (other, b))]
            moved = (drift(one, first[0]) + drift(other, second[0])) / 2
            rows.append({"step": step, "stability": metrics.stability(*rescaled), "drift": moved})
    return pd.DataFrame(rows)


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
