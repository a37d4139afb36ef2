"""Which concepts come back when a model is fitted again?"""

import logging
from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import NDArray

from asae.dictionaries.estimator import DictionaryEstimator, check_is_model
from asae.errors import InputError
from asae.scores.arrays import cosine_blocks
from asae.scores.matching import Matching, match_atoms

TRUSTED_ABOVE = 0.8
# A concept that one run divides in two agrees with each equal half at about 0.7.
PARTNER_ABOVE = 0.6
log = logging.getLogger("asae")


def atoms_in_space_of(model: DictionaryEstimator, reference: DictionaryEstimator) -> NDArray[np.float32]:
    """Runs on different images standardise differently, so their atoms are compared in one run's space."""
    check_is_model(model)
    reference.check_same_features(model.n_features_in_, model.origin_)
    return model.components_ * (model.scale_ / reference.scale_)


@overload
def reproducibility(
    models: Sequence[DictionaryEstimator], X: Any = None, *, details: Literal[False] = False
) -> NDArray[np.float64]: ...
@overload
def reproducibility(
    models: Sequence[DictionaryEstimator], X: Any = None, *, details: Literal[True]
) -> pd.DataFrame: ...
def reproducibility(models: Sequence[DictionaryEstimator], X: Any = None, *, details: bool = False) -> Any:
    """Score each concept of `models[0]` from 0 to 1 by how well it returns in the other models.

    The score is the |cos| with the atom that Hungarian matching pairs it with, averaged over the other
    models. Fit those with other values of `random_state`, and without sharing `centroids`.

    Given activations `X`, best held-out ones, a pair must also fire alike: it scores the lesser of that |cos| and
    the correlation of its codes on `X`. A concept that never fires there scores 0.

    With `details`, the result is a table of that `score` and two more columns. `best_match` is the same with each
    concept's best partner, whether or not the pairing gave it away. `split` marks a concept that returns, but not
    one to one: its best match is above 0.6, and in some run it has two such partners, or shares one.
    """
    if len(models) < 2:
        raise InputError(f"Reproducibility needs at least two fitted models, and got {len(models)}.")
    reference, *others = models
    atoms = atoms_in_space_of(reference, reference)
    if any(_is_rerun_of(reference, other) for other in others):
        log.warning("Two of these runs have the same seed, so their concepts agree for that reason alone.")
    scores, codes = np.zeros(len(atoms)), None if X is None else reference.transform(X)
    best, shared = np.zeros(len(atoms)), np.zeros(len(atoms), bool)
    for other in others:
        their_atoms, their_codes = atoms_in_space_of(other, reference), None if X is None else other.transform(X)
        matching = match_atoms(atoms, their_atoms)
        alike = 1.0 if X is None else code_correlations(codes, their_codes, matching).clip(min=0)
        scores[matching.first] += np.minimum(matching.cosines, alike)
        if details:
            agreement = _agreement(atoms, their_atoms, codes, their_codes)
            partners = agreement > PARTNER_ABOVE
            best += agreement.max(axis=1)
            shared |= (partners.sum(axis=1) > 1) | partners[:, partners.sum(axis=0) > 1].any(axis=1)
    scores, best = scores / len(others), np.maximum(best, scores) / len(others)
    if not details:
        return scores
    columns = {"score": scores, "best_match": best, "split": shared & (best > PARTNER_ABOVE)}
    return pd.DataFrame(columns).rename_axis("concept")


def _agreement(atoms: Any, their_atoms: Any, codes: Any, their_codes: Any) -> NDArray[np.float32]:
    """Of every pair: its |cos|, or the correlation of its codes if there are codes and that is less."""
    agreement = np.abs(np.concatenate([block for _, block in cosine_blocks(atoms, their_atoms, ("D1", "D2"))]))
    if codes is None:
        return agreement
    first, second = codes.astype(np.float64), their_codes.astype(np.float64)
    means = [np.ravel(Z.mean(axis=0)) for Z in (first, second)]
    spreads = [
        np.sqrt((np.ravel(Z.power(2).mean(axis=0)) - mean**2).clip(min=0))
        for Z, mean in zip((first, second), means, strict=True)
    ]
    covariances, spread = (first.T @ second).toarray() / first.shape[0] - np.outer(*means), np.outer(*spreads)
    alike = np.divide(covariances, spread, out=np.zeros_like(spread), where=spread > 0)
    return np.minimum(agreement, alike.clip(min=0), dtype=np.float32)


def _is_rerun_of(first: DictionaryEstimator, second: DictionaryEstimator) -> bool:
    seed = first.settings()["random_state"]
    return (seed is not None and seed == second.settings()["random_state"]) or np.array_equal(
        first.components_, second.components_
    )


def code_correlations(
    Z1: scipy.sparse.csr_matrix, Z2: scipy.sparse.csr_matrix, matching: Matching
) -> NDArray[np.float64]:
    """Pearson correlation, over the same tokens, of each matched pair's codes; 0 where one never varies."""
    first, second = Z1[:, matching.first].astype(np.float64), Z2[:, matching.second].astype(np.float64)

    def covariance(a: scipy.sparse.csr_matrix, b: scipy.sparse.csr_matrix) -> NDArray[np.float64]:
        return np.ravel(a.multiply(b).mean(axis=0)) - np.ravel(a.mean(axis=0)) * np.ravel(b.mean(axis=0))

    spread = np.sqrt((covariance(first, first) * covariance(second, second)).clip(min=0))
    return np.divide(covariance(first, second), spread, out=np.zeros(len(spread)), where=spread > 0)
