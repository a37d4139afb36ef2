"""What a model whose atoms are mixed from centroids has besides."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from asae.dictionaries.atoms import ArchetypalDictionary
from asae.dictionaries.job import Job
from asae.dictionaries.mixtures import SUPPORT_SIZE, UPDATE_EVERY, DenseMixture, SparseMixture, dense_rate
from asae.dictionaries.parameters import COUNT, Rule, one_of
from asae.runtime.kernels import SparseRows


def solver_settings(solver: str | None) -> dict[str, Any]:
    return {"solver": "sparse", "support_size": SUPPORT_SIZE, "update_every": 1 if solver == "dense" else UPDATE_EVERY}


SOLVER_RULES: dict[str, Rule] = {
    "solver": one_of({"sparse", "dense"}).or_none(),
    "support_size": COUNT.or_none(),
    "update_every": COUNT.or_none(),
}


class HullMixin:
    """The solver and the fitted attributes of a model whose atoms are mixed from centroids."""

    solver: str
    support_size: int
    update_every: int

    centroids_: NDArray[np.float32]
    relaxation_: NDArray[np.float32]
    sparse_weights_: scipy.sparse.csr_matrix
    background_: NDArray[np.float32]
    centroid_shares_: NDArray[np.float32]

    def _uses_centroids(self) -> bool:
        return True

    def _mixed_from(self, job: Job, start: SparseRows, delta: float) -> ArchetypalDictionary:
        if self.solver == "dense":
            rate = dense_rate(job.n_atoms, job.centroids.shape[1], delta)
            return ArchetypalDictionary(DenseMixture(job.centroids, start, self.update_every, rate), delta)
        # Without Λ only an atom's direction matters, and a background would not change it.
        shares = job.clusters.masses() / job.clusters.masses().sum() if delta else None
        return ArchetypalDictionary(SparseMixture(job.centroids, start, job.dtype, shares, self.update_every), delta)

    @property
    def weights_(self) -> NDArray[np.float32]:
        """W as a dense (k, n') array, built on request from its sparse part and its background."""
        return self.sparse_weights_.toarray() + np.outer(self.background_, self.centroid_shares_)
