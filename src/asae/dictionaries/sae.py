"""Sparse autoencoders with a free or an archetypal dictionary."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from asae.dictionaries import paper_recipe, recipes, starts
from asae.dictionaries.atoms import Dictionary, FreeDictionary
from asae.dictionaries.coders import BatchTopKCoder, LinearCoder, TopKCoder, keep_top
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.hull import SOLVER_RULES, HullMixin
from asae.dictionaries.job import Job
from asae.dictionaries.length import warn_if_unfinished
from asae.dictionaries.mixtures import SUPPORT_SIZE
from asae.dictionaries.module import SparseAutoencoder, normed
from asae.dictionaries.parameters import (
    COUNT,
    FRACTION,
    INDEX,
    LOGARITHM,
    NON_NEGATIVE,
    POSITIVE,
    InvalidParameterError,
    Rule,
    one_of,
)
from asae.dictionaries.penalised import KERNELS, JumpCoder, L1Coder
from asae.dictionaries.priming import prime, turn_toward
from asae.dictionaries.refining import RefiningCoder, refine, refined_rate
from asae.dictionaries.trainer import Pull, Trainer, unit_atoms
from asae.runtime import distributed, limits
from asae.runtime.devices import Device
from asae.runtime.kernels import SparseRows, linear
from asae.runtime.tensor_files import Checkpoint

# The default learning rate is this over √d: Adam's step then turns a unit row by the same angle at any width.
ENCODER_RATE = 0.16


class _Autoencoder(DictionaryEstimator):
    _rules: ClassVar[dict[str, Rule]] = DictionaryEstimator._rules | {
        "recipe": one_of(recipes.RECIPES),
        "encoder_norm": one_of({"none", "batch", "layer"}).or_none(),
        "activation": one_of({"topk", "batchtopk", "jumprelu", "relu"}),
        "refinements": INDEX.up_to(limits.REFINEMENTS),
        "pull": NON_NEGATIVE.or_none(),
        "encoder_decay": FRACTION.or_none(),
        "ridge": NON_NEGATIVE,
        "n_centroids": COUNT.or_none(),
        "learning_rate": POSITIVE.or_none(),
        "kernel": one_of(KERNELS),
        "bandwidth": POSITIVE,
    }
    # As `resolved` gives them.
    recipe: str
    encoder_norm: str
    activation: str
    refinements: int
    init: str
    pull: float
    encoder_decay: float
    ridge: float
    learning_rate: float | None
    kernel: str
    bandwidth: float

    encoder_weight_: NDArray[np.float32]
    encoder_bias_: NDArray[np.float32]
    refiner_weight_: NDArray[np.float32]
    refiner_bias_: NDArray[np.float32]

    @abstractmethod
    def _pointing_along(self, job: Job, units: Tensor) -> Dictionary:
        """A dictionary whose atoms have these directions, as nearly as it can."""

    def _resolve(self, parameters: dict[str, Any]) -> dict[str, Any]:
        if self.refinements and self.activation != "topk":
            raise InvalidParameterError(f"refinements need activation='topk', not {self.activation!r}.")
        return recipes.resolve(parameters)

    def _centroids_an_atom(self) -> int:
        # Priming moves the atoms far from their anchors, so finer clusters would only cost time.
        return 2 if self.init == "primed" else super()._centroids_an_atom()

    @torch.inference_mode(False)  # the caller's would stop a norm's autograd
    def _learn(self, job: Job, progress: Checkpoint) -> dict[str, Tensor]:
        if self.encoder_norm == "batch" and (job.batch_size < 2 or distributed.world_size() > 1):
            raise InvalidParameterError("encoder_norm='batch' needs two tokens or more in a batch, all on one rank.")
        if self.init != "primed":
            tensors = super()._learn(job, progress)
            warn_if_unfinished(tensors["loss_curve"], job.n_steps)
            return tensors
        primed = prime(job)
        dictionary, pull = self._pointing_along(job, primed.atoms), Pull(primed.atoms, self.pull)
        tensors = self._train(job, progress, dictionary, pull, spent=len(primed.losses))
        warn_if_unfinished(primed.losses, job.n_steps)
        earlier = {"loss_curve": primed.losses, "snapshots": primed.snapshots}
        return tensors | {name: torch.cat([part, tensors[name]]) for name, part in earlier.items()}

    def _trainer(self, job: Job, dictionary: Dictionary, pull: Pull | None, n_steps: int, due: list[int]) -> Trainer:
        if self.recipe != "paper":
            return super()._trainer(job, dictionary, pull, n_steps, due)
        coder = self._coder(job, dictionary.atoms())
        paper_recipe.start_at_random(coder, self.encoder_norm, job.sample, job.seed_for("encoder"))
        start = getattr(self, "log_multiplier", 0.0)
        return paper_recipe.PaperTrainer(coder, dictionary, n_steps, coder.weight.rate, start, snapshot_steps=due)

    def _start(self, job: Job, support_size: int) -> tuple[SparseRows, Pull | None]:
        if self.init == "anchors":
            return starts.around_anchors(job, support_size), Pull(job.anchors, self.pull)
        return starts.first_centroids(job, support_size), None

    def _rate_factor(self, job: Job) -> float:
        return self.rate_factor * (refined_rate(job.l0) if self.refinements else 1)

    def _coder(self, job: Job, units: Tensor) -> LinearCoder:
        rate = self._rate_factor(job) * (self.learning_rate or ENCODER_RATE / job.data.width**0.5)
        shrinkage = {"decay": self.encoder_decay, "ridge": self.ridge}
        if self.refinements:
            shrinkage["decay"] *= refined_rate(job.l0)  # or it would outweigh the smaller steps
            return RefiningCoder(units, job.l0, rate, job.dtype, self.refinements, **shrinkage)
        if self.activation == "jumprelu":
            is_papers = self.recipe == "paper"
            kernel = paper_recipe.librarys_kernel(self.kernel, self.bandwidth) if is_papers else KERNELS[self.kernel]
            return JumpCoder(units, job.l0, rate, job.dtype, kernel, self.bandwidth, **shrinkage)
        kind = {"topk": TopKCoder, "batchtopk": BatchTopKCoder, "relu": L1Coder}[self.activation]
        return kind(units, job.l0, rate, job.dtype, **shrinkage)

    def _thresholds(self) -> Tensor:
        return torch.tensor(getattr(self, "threshold_", np.zeros_like(self.encoder_bias_)))

    def _layer_norm(self, device: Device) -> Tensor | None:
        return torch.tensor(self.layer_norm_, device=device) if hasattr(self, "layer_norm_") else None

    def _refiners(self, device: Device) -> tuple[Tensor, Tensor] | None:
        if not hasattr(self, "refiner_weight_"):
            return None
        return torch.tensor(self.refiner_weight_, device=device), torch.tensor(self.refiner_bias_, device=device)

    def _encoder(self, device: torch.device) -> Callable[[Tensor], SparseRows]:
        first, refiners = self._first_encoder(device), self._refiners(device)
        if refiners is None:
            return first
        units = unit_atoms(torch.tensor(self.components_, device=device))[0]

        def encode(x: Tensor) -> SparseRows:
            *_, last = refine(x, first(x), units, zip(*refiners, strict=True), self.top_k_)
            return last.codes

        return encode

    def _first_encoder(self, device: torch.device) -> Callable[[Tensor], SparseRows]:
        weight, bias = (torch.tensor(part, device=device) for part in (self.encoder_weight_, self.encoder_bias_))
        thresholds, layer_norm = self._thresholds().to(device), self._layer_norm(device)

        def encode(x: Tensor) -> SparseRows:
            preactivations = normed(linear(x, weight, bias), layer_norm)
            if self.activation == "topk":
                return keep_top(preactivations, self.top_k_)
            return SparseRows.from_mask(preactivations, preactivations > thresholds)

        return encode

    def to_module(self) -> SparseAutoencoder:
        """A plain `nn.Module` copy that maps raw (..., d) activations to their reconstruction."""
        check_is_fitted(self, "components_")
        names = ("mean", "scale", "encoder_weight", "encoder_bias", "components")
        tensors = {name: torch.tensor(getattr(self, f"{name}_")) for name in names}
        return SparseAutoencoder(
            **tensors,
            threshold=self._thresholds(),
            code_scale=self._code_scale(torch.device("cpu")),
            top_k=self.top_k_ if self.activation == "topk" else None,
            layer_norm=self._layer_norm("cpu"),
            refiners=self._refiners("cpu"),
        )


class SAE(_Autoencoder):
    """A sparse autoencoder whose atoms may point anywhere.

    Parameters
    ----------
    n_components : int
        Atoms in the dictionary. By default 5 × d, or fewer if the tokens are few.
    top_k : int
        Active codes a token: exact for "topk", and the mean for the others. By default 32.
    recipe : "default" or "paper"
        "paper" trains as the authors' library does: a random encoder, one Adam rate, clipped gradients, and no
        decay, revival or priming. docs/method.md compares the two. A parameter that is None takes the recipe's
        value, which `settings()` reports.
    standardisation : "feature" or "global"
        A mean and a scale for each feature, or one of each for all. By default "global" under the paper's recipe.
    encoder_norm : "none", "batch" or "layer"
        Under the paper's recipe, a norm between the encoder's linear layer and its activation. By default "layer".
    activation : "topk", "batchtopk", "jumprelu" or "relu"
    refinements : int
        How many times a TopK encoder corrects its codes from what they fail to reconstruct. That raises R², and
        each costs about as much as the encoder itself. Other libraries' formats cannot hold such a model.
        With more than 32 active codes, its rates and its `encoder_decay` are multiplied by 32 / top_k.
    init : "random", "primed", "anchors" or "centroids"
        The last three are `ArchetypalSAE`'s starts; `pull` and `n_centroids` then mean the same as there.
    max_steps, batch_size : int
        Adam steps in all, and tokens in each. By default 30 passes over the data, within 1,000 to 4,000 steps, and
        at least 2 passes. A `ConvergenceWarning` says when the loss was still falling fast.
    learning_rate : float
        The encoder's peak rate. By default 0.16 / √d. Priming has no encoder.
        Under the paper's recipe it is every weight's rate, and 0.01 by default.
    rate_factor : float
        Multiplies the encoder's rate and the dictionary's, after any priming.
    encoder_decay : float
        The share of the encoder's weights that is taken away at each step, at the peak rate. By default 0.005.
    ridge : float
        The weight of a penalty on the squared codes. It buys reproducibility with reconstruction.
    huge_tokens : "shrink", "keep" or "warn"
        A few huge tokens would take the fit over, so "shrink" standardises and trains as if they were of the usual
        size. "keep" leaves them, as the paper does, and "warn" also says when they hold much of the variance.
    kernel, bandwidth
        The kernel behind JumpReLU's straight-through gradient, and its width.
    n_snapshots : int
        How many copies of the dictionary to keep in `snapshots_` along training, from step 0.
    precision : "auto", "float32" or "bfloat16"
        For the large products during `fit`. Parameters, and `transform`, are always float32.
    device : "auto", a torch.device or its name
    verbose : bool
        Show progress bars.
    random_state : int, RandomState or None
        Drives every draw: K-Means, the start and the batches.

    Attributes
    ----------
    components_ : (k, d) atoms, in the standardised space
    mean_, scale_ : (d,) the standardisation
    loss_curve_ : (steps,) mean squared error of each batch, priming included
    """

    _rules: ClassVar[dict[str, Rule]] = _Autoencoder._rules | {
        "init": one_of({"random", "primed", "anchors", "centroids"}).or_none(),
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        top_k: int | None = None,
        recipe: str = "default",
        activation: str = "topk",
        refinements: int = 0,
        init: str | None = None,
        pull: float | None = None,
        n_centroids: int | None = None,
        max_steps: int | None = None,
        batch_size: int = 1024,
        learning_rate: float | None = None,
        rate_factor: float = 1.0,
        encoder_decay: float | None = None,
        ridge: float = 0.0,
        standardisation: str | None = None,
        encoder_norm: str | None = None,
        huge_tokens: str = "shrink",
        kernel: str = "silverman",
        bandwidth: float = 0.01,
        n_snapshots: int = 0,
        precision: str = "auto",
        device: Device = "auto",
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self._keep(locals())

    def _uses_centroids(self) -> bool:
        return self.init not in (None, "random")

    def _pointing_along(self, job: Job, units: Tensor) -> Dictionary:
        return FreeDictionary(units)

    def _dictionary(self, job: Job) -> tuple[Dictionary, Pull | None]:
        if self.init == "random":
            generator = torch.Generator().manual_seed(job.seed_for("start"))
            noise = torch.randn(job.n_atoms, job.data.width, generator=generator)
            return FreeDictionary(noise.to(job.data.device)), None
        start, pull = self._start(job, SUPPORT_SIZE)
        return FreeDictionary(start.times(job.centroids)), pull


class ArchetypalSAE(HullMixin, _Autoencoder):
    """A sparse autoencoder with atoms D = W C + Λ, where W is row-stochastic and |Λ_i| ≤ δ.

    Parameters
    ----------
    delta : float
        How far an atom may leave the hull of the centroids C: 0 is the paper's A-SAE, more is its RA-SAE.
        By default 1, or 4 under the paper's recipe.
    n_centroids : int
        K-Means centroids. By default 2 an atom when primed and 4 otherwise, up to 32,000.
    init : "primed", "anchors" or "centroids"
        "primed" is this project's recipe: most of the steps look for directions that other images give too, and
        the atoms then start at those and are pulled toward them. It gains from knowing the images, so give a
        store or (images, tokens, d). "anchors" starts at, and pulls toward, merged centroids.
        "centroids" is the paper's: atom i starts at centroid i, and nothing pulls.
    pull : float
        The strength of that pull: by default 0.12 for "primed", or 2 with `refinements`, and 0.01 for "anchors".
        More buys reproducibility with reconstruction.
    solver : "sparse" or "dense"
        "sparse" keeps `support_size` centroids an atom, by default 64. "dense" is the paper's, and trains all of W.
    update_every : int
        W moves once in this many steps, on their summed gradient. By default 4, or for "dense" 1, as in the paper.
    log_multiplier : float
        Under the paper's recipe, atoms keep their length and all are multiplied by a learned exp(m). This is m's
        start, by default -3.

    The other parameters are `SAE`'s.

    Attributes
    ----------
    components_ : (k, d) atoms, equal to `weights_ @ centroids_ + relaxation_`
    weights_ : (k, n') W, equal to `sparse_weights_ + outer(background_, centroid_shares_)`
    centroids_ : (n', d) C, in the standardised space
    relaxation_ : (k, d) Λ
    """

    _rules: ClassVar[dict[str, Rule]] = _Autoencoder._rules | {
        "delta": NON_NEGATIVE.or_none(),
        "init": one_of({"primed", "anchors", "centroids"}).or_none(),
        "log_multiplier": LOGARITHM.or_none(),
        **SOLVER_RULES,
    }
    delta: float
    log_multiplier: float

    def __init__(
        self,
        n_components: int | None = None,
        *,
        top_k: int | None = None,
        recipe: str = "default",
        delta: float | None = None,
        activation: str = "topk",
        refinements: int = 0,
        init: str | None = None,
        pull: float | None = None,
        n_centroids: int | None = None,
        solver: str | None = None,
        support_size: int | None = None,
        update_every: int | None = None,
        log_multiplier: float | None = None,
        max_steps: int | None = None,
        batch_size: int = 1024,
        learning_rate: float | None = None,
        rate_factor: float = 1.0,
        encoder_decay: float | None = None,
        ridge: float = 0.0,
        standardisation: str | None = None,
        encoder_norm: str | None = None,
        huge_tokens: str = "shrink",
        kernel: str = "silverman",
        bandwidth: float = 0.01,
        n_snapshots: int = 0,
        precision: str = "auto",
        device: Device = "auto",
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self._keep(locals())

    def _dictionary(self, job: Job) -> tuple[Dictionary, Pull | None]:
        start, pull = self._start(job, self.support_size)
        return self._mixed_from(job, start, self.delta), pull

    def _pointing_along(self, job: Job, units: Tensor) -> Dictionary:
        dictionary = self._mixed_from(job, starts.along(job, units, self.support_size), self.delta)
        turn_toward(dictionary, units)
        return dictionary
