"""What a model whose atoms are mixed from centroids has besides."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from asae.dictionaries.atoms import ArchetypalDictionary
from asae.dictionaries.job import Job
from asae.dictionaries.mixtures import UPDATE_EVERY, DenseMixture, SparseMixture, dense_rate
from asae.dictionaries.parameters import COUNT, Rule, one_of
from asae.runtime.kernels import SparseRows

SOLVER_RULES: dict[str, Rule] = {
    "solver": one_of({"sparse", "dense"}),
    "support_size": COUNT,
    "update_every": COUNT.or_none(),
}


class HullMixin:
    """The solver and the fitted attributes of a model whose atoms are mixed from centroids."""

    solver: str
    support_size: int
    update_every: int | None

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
            return ArchetypalDictionary(DenseMixture(job.centroids, start, self.update_every or 1, rate), delta)
        # Without Λ only an atom's direction matters, and a background would not change it.
        shares = job.clusters.masses() / job.clusters.masses().sum() if delta else None
        every = self.update_every or UPDATE_EVERY
        return ArchetypalDictionary(SparseMixture(job.centroids, start, job.dtype, shares, every), delta)

    @property
    def weights_(self) -> NDArray[np.float32]:
        """W as a dense (k, n') array, built on request from its sparse part and its background."""
        return self.sparse_weights_.toarray() + np.outer(self.background_, self.centroid_shares_)
