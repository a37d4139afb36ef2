"""Semi-NMF and Convex-NMF (Ding, Li and Jordan, 2010), by mini-batches, with L1-controlled sparsity."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from asae.dictionaries import starts
from asae.dictionaries.atoms import Dictionary, FreeDictionary
from asae.dictionaries.coders import Coder
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.hull import SOLVER_RULES, HullMixin, solver_settings
from asae.dictionaries.job import Job
from asae.dictionaries.lasso import LassoCoder, lasso_encoder
from asae.dictionaries.mixtures import SUPPORT_SIZE
from asae.dictionaries.module import LassoAutoencoder
from asae.dictionaries.parameters import COUNT, FLAG, Rule
from asae.dictionaries.trainer import Pull, unit_atoms
from asae.runtime.devices import Device
from asae.runtime.kernels import SparseRows


class _NMF(DictionaryEstimator):
    """Each batch's codes solve a non-negative lasso; the dictionary then takes one gradient step."""

    penalty_: NDArray[np.float32]

    def _coder(self, job: Job, units: Tensor) -> Coder:
        return LassoCoder(units, job.l0, job.dtype)

    def _encoder(self, device: torch.device) -> Callable[[Tensor], SparseRows]:
        units = unit_atoms(torch.tensor(self.components_, device=device))[0]
        return lasso_encoder(units, float(self.penalty_), self._refitted_codes())

    def _refitted_codes(self) -> int | None:
        return self.top_k_ if getattr(self, "refit", False) else None

    def to_module(self) -> LassoAutoencoder:
        """A plain `nn.Module` copy that maps raw (..., d) activations to their reconstruction."""
        check_is_fitted(self, "components_")
        mean, scale, atoms = map(torch.tensor, (self.mean_, self.scale_, self.components_))
        return LassoAutoencoder(mean, scale, atoms, float(self.penalty_), self._refitted_codes())


class SemiNMF(_NMF):
    """A ≈ Z D with Z ≥ 0 and free atoms, which start at random tokens.

    `top_k` is the mean number of active codes that the L1 penalty steers to. The penalty also shrinks the codes. With
    `refit`, a token's `top_k` largest are fitted again by least squares, which undoes that. The atoms are the same
    either way. The other parameters are `SAE`'s.
    """

    _rules: ClassVar[dict[str, Rule]] = DictionaryEstimator._rules | {"refit": FLAG}

    def __init__(
        self,
        n_components: int | None = None,
        *,
        top_k: int | None = None,
        refit: bool = False,
        max_steps: int = 500,
        batch_size: int = 1024,
        rate_factor: float = 1.0,
        standardisation: str | None = None,
        huge_tokens: str = "shrink",
        n_snapshots: int = 0,
        precision: str = "auto",
        device: Device = "auto",
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self._keep(locals())

    def _dictionary(self, job: Job) -> tuple[Dictionary, Pull | None]:
        tokens = job.data.sample(job.n_atoms, job.seed_for("start"))
        return FreeDictionary(tokens[torch.arange(job.n_atoms) % len(tokens)]), None


class ConvexNMF(HullMixin, _NMF):
    """A ≈ Z W C with Z ≥ 0, W row-stochastic and C the data's K-Means centroids.

    `top_k` is the mean number of active codes that the L1 penalty steers to. The other parameters are
    `ArchetypalSAE`'s.
    """

    _rules: ClassVar[dict[str, Rule]] = DictionaryEstimator._rules | {"n_centroids": COUNT.or_none(), **SOLVER_RULES}

    def __init__(
        self,
        n_components: int | None = None,
        *,
        top_k: int | None = None,
        n_centroids: int | None = None,
        solver: str = "sparse",
        support_size: int = SUPPORT_SIZE,
        update_every: int | None = None,
        max_steps: int = 500,
        batch_size: int = 1024,
        rate_factor: float = 1.0,
        standardisation: str | None = None,
        huge_tokens: str = "shrink",
        n_snapshots: int = 0,
        precision: str = "auto",
        device: Device = "auto",
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self._keep(locals())

    def _resolve(self, parameters: dict[str, Any]) -> dict[str, Any]:
        unset = {name: own for name, own in solver_settings(self.solver).items() if parameters[name] is None}
        return super()._resolve(parameters) | unset

    def _dictionary(self, job: Job) -> tuple[Dictionary, Pull | None]:
        return self._mixed_from(job, starts.first_centroids(job, self.support_size), delta=0), None
