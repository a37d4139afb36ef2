"""What a model whose atoms are mixed from centroids has besides."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray


class HullMixin:
    """The fitted attributes of a model whose atoms are mixed from centroids."""

    centroids_: NDArray[np.float32]
    relaxation_: NDArray[np.float32]
    sparse_weights_: scipy.sparse.csr_matrix
    background_: NDArray[np.float32]
    centroid_shares_: NDArray[np.float32]

    def _uses_centroids(self) -> bool:
        return True

    @property
    def weights_(self) -> NDArray[np.float32]:
        """W as a dense (k, n') array, built on request from its sparse part and its background."""
        return self.sparse_weights_.toarray() + np.outer(self.background_, self.centroid_shares_)
