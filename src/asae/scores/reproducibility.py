"""Which concepts come back when a model is fitted again?"""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from asae.dictionaries.estimator import DictionaryEstimator
from asae.errors import InputError
from asae.scores.matching import Matching, match_atoms

TRUSTED_ABOVE = 0.8
log = logging.getLogger("asae")


def atoms_in_space_of(model: DictionaryEstimator, reference: DictionaryEstimator) -> NDArray[np.float32]:
    """Runs on different images standardise differently, so their atoms are compared in one run's space."""
    check_is_fitted(model, "components_")
    reference.check_same_features(model.n_features_in_, model.origin_)
    return model.components_ * (model.scale_ / reference.scale_)


def reproducibility(models: Sequence[DictionaryEstimator], X: Any = None) -> NDArray[np.float64]:
    """Score each concept of `models[0]` from 0 to 1 by how well it returns in the other models.

    The score is the |cos| with the atom that Hungarian matching pairs it with, averaged over the other
    models. Fit those with other values of `random_state`, and without sharing `centroids`.

    Given activations `X`, best held-out ones, a pair must also fire alike: it scores the lesser of that |cos| and
    the correlation of its codes on `X`. A concept that never fires there scores 0.
    """
    if len(models) < 2:
        raise InputError(f"Reproducibility needs at least two fitted models, and got {len(models)}.")
    reference, *others = models
    atoms = atoms_in_space_of(reference, reference)
    if any(_is_rerun_of(reference, other) for other in others):
        log.warning("Two of these runs have the same seed, so their concepts agree for that reason alone.")
    scores, codes = np.zeros(len(atoms)), None if X is None else reference.transform(X)
    for other in others:
        matching = match_atoms(atoms, atoms_in_space_of(other, reference))
        alike = 1.0 if X is None else code_correlations(codes, other.transform(X), matching).clip(min=0)
        scores[matching.first] += np.minimum(matching.cosines, alike)
    return scores / len(others)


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
