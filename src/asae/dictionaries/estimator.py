"""The scikit-learn contract that every dictionary model shares."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from asae.activations.huge import treated
from asae.activations.tokens import Standardised, Tokens
from asae.dictionaries import concept_table, model_files
from asae.dictionaries.atoms import Dictionary
from asae.dictionaries.coders import Coder
from asae.dictionaries.inputs import as_centroids, as_codes, as_tokens, refuse_other_features
from asae.dictionaries.job import Job
from asae.dictionaries.length import default_steps, warn_if_diverged
from asae.dictionaries.parameters import COUNT, DEVICE, FLAG, INDEX, POSITIVE, SEED, Rule, check_parameters, one_of
from asae.dictionaries.sizes import centroid_count, dictionary_sizes, least_bytes
from asae.dictionaries.summary import summarise
from asae.dictionaries.trainer import Pull, Trainer, spaced_steps, unit_atoms
from asae.errors import InputError
from asae.runtime import distributed, limits
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.devices import PRECISIONS, Device, capacity, pick_device, pick_dtype
from asae.runtime.files import PathLike
from asae.runtime.kernels import SparseRows, block_rows
from asae.runtime.tensor_files import Checkpoint


class DictionaryEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):
    _rules: ClassVar[dict[str, Rule]] = {
        "n_components": COUNT.up_to(limits.ATOMS).or_none(),
        "top_k": COUNT.or_none(),
        "max_steps": INDEX.up_to(limits.STEPS).or_none(),
        "batch_size": COUNT,
        "rate_factor": POSITIVE,
        "standardisation": one_of({"feature", "global"}).or_none(),
        "huge_tokens": one_of({"shrink", "keep", "warn"}),
        "n_snapshots": INDEX.up_to(limits.SNAPSHOTS),
        "precision": one_of({*PRECISIONS, "fp32", "bf16"}),
        "device": DEVICE,
        "verbose": FLAG,
        "random_state": SEED,
    }
    n_components: int | None
    top_k: int | None
    max_steps: int | None
    batch_size: int
    rate_factor: float
    standardisation: Any
    huge_tokens: str
    n_snapshots: int
    precision: str
    device: Device
    verbose: bool
    random_state: Any

    components_: NDArray[np.float32]
    mean_: NDArray[np.float32]
    scale_: NDArray[np.float32]
    loss_curve_: NDArray[np.float32]
    snapshots_: NDArray[np.float16]
    snapshot_steps_: NDArray[np.int64]

    @cached_property
    def concepts_(self) -> pd.DataFrame:
        """A row for each concept, to edit: its `name`, and any columns that you add. `save` keeps it."""
        return concept_table.blank(len(self.components_))

    @cached_property
    def _tables_seen(self) -> concept_table.Seen:
        return {}

    @abstractmethod
    def _dictionary(self, job: Job) -> tuple[Dictionary, Pull | None]:
        """The starting dictionary, and what pulls on its atoms, if anything does."""

    @abstractmethod
    def _coder(self, job: Job, units: Tensor) -> Coder: ...

    @abstractmethod
    def _encoder(self, device: torch.device) -> Callable[[Tensor], SparseRows]:
        """The fitted map from standardised tokens to the codes of unit-length atoms."""

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's `locals()` unchanged, as scikit-learn requires."""
        self.__dict__.update({name: arguments[name] for name in self._rules})

    def _check_parameters(self) -> None:
        check_parameters(type(self).__name__, self.get_params(deep=False), self._rules)

    def _resolve(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return parameters | {"standardisation": self.standardisation or "feature"}

    def resolved(self) -> Self:
        """A copy whose parameters are those that will run, with the recipe's values in place of None."""
        self._check_parameters()
        resolved = copy.copy(self)
        resolved.__dict__.update(self._resolve(self.get_params(deep=False)))
        return resolved

    def _uses_centroids(self) -> bool:
        return False

    def _centroids_an_atom(self) -> int:
        return 4

    def check_sizes(self, n_tokens: int, width: int, n_given: int | None = None) -> tuple[int, int, int]:
        """Check the parameters against the data's shape. Returns the numbers of atoms, active codes, centroids."""
        per_atom = self.resolved()._centroids_an_atom()
        wanted = n_given or getattr(self, "n_centroids", None)
        n_atoms, l0 = dictionary_sizes(n_tokens, width, self.n_components, self.top_k, wanted)
        if not self._uses_centroids():
            return n_atoms, l0, 0
        return n_atoms, l0, centroid_count(n_tokens, n_atoms, wanted, per_atom, given=n_given is not None)

    def check_memory(self, n_tokens: int, width: int, n_given: int | None = None) -> None:
        """Refuse a dictionary that cannot be trained in the device's memory, before any long work."""
        n_atoms, _, n_centroids = self.check_sizes(n_tokens, width, n_given)
        needed = least_bytes(n_atoms, n_centroids, width, self.settings())
        if needed > (present := capacity(pick_device(self.device))):
            raise MemoryError(
                f"Training n_components={n_atoms:,} atoms of {width:,} features needs over {needed / 1e9:,.0f} GB of "
                f"memory, and this device has {present / 1e9:,.0f} GB. Use fewer atoms (--n-components)."
            )

    @ordinary_arithmetic
    def fit(self, X: Any, y: Any = None, *, centroids: Any = None, checkpoint: PathLike | None = None) -> Self:
        """Learn the dictionary.

        Parameters
        ----------
        X : ActivationStore, or an array or tensor of raw activations, (n, d) or (images, tokens, d)
        centroids : (n', d) points in the standardised space, such as another model's `centroids_`
            Given these, K-Means is skipped.
        checkpoint : folder
            Progress is saved there, and the same call resumes from it with the same result. A finished fit stays there
            too, so repeating that call costs no training.
        """
        resolved, tokens = self.resolved(), self._tokens(X, fitting=True)
        job = self._job(tokens, centroids, checkpoint)
        identity = type(self).__name__, self.settings(), job.given_digest()
        finished, progress = job.checkpoint("fitted", *identity), job.checkpoint("training", *identity)
        with finished.alone():
            if not (tensors := finished.load()):
                tensors = resolved._learn(job, progress)
                if not all(tensor.isfinite().all() for tensor in tensors.values()):
                    raise InputError("Training diverged to NaN or infinity. Lower learning_rate or rate_factor.")
                finished.save(tensors)
        tensors |= {"mean": torch.from_numpy(job.data.mean), "scale": torch.from_numpy(job.data.scale)}
        tensors["snapshot_steps"] = torch.tensor(job.snapshot_steps, dtype=torch.int64)
        self._adopt(tensors, {"top_k": job.l0, "origin": tokens.origin})
        progress.discard()
        return self

    def _learn(self, job: Job, progress: Checkpoint) -> dict[str, Tensor]:
        return self._train(job, progress, *self._dictionary(job))

    def _rate_factor(self, job: Job) -> float:
        return self.rate_factor

    def _train(
        self, job: Job, progress: Checkpoint, dictionary: Dictionary, pull: Pull | None, spent: int = 0
    ) -> dict[str, Tensor]:
        """Train a new coder with the dictionary, for the steps that an earlier phase has not `spent`."""
        due = [step - spent for step in job.snapshot_steps if step >= spent]
        trainer = self._trainer(job, dictionary, pull, job.n_steps - spent, due)
        trainer.run(job.data, job.batch_size, job.seed_for("batches"), progress, job.verbose)
        warn_if_diverged(trainer.losses)
        return trainer.export(job.sample)

    def _trainer(self, job: Job, dictionary: Dictionary, pull: Pull | None, n_steps: int, due: list[int]) -> Trainer:
        units = unit_atoms(dictionary.atoms())[0]
        coder = self._coder(job, units)
        coder.start(job.sample, units)
        return Trainer(coder, dictionary, n_steps, pull, snapshot_steps=due, dictionary_rate=self._rate_factor(job))

    def _job(self, tokens: Tokens, centroids: Any, checkpoint: PathLike | None) -> Job:
        device = pick_device(self.device)
        if centroids is not None and not self._uses_centroids():
            raise InputError(f"centroids were given, but {self!r} does not use them.")
        given = None if centroids is None else as_centroids(centroids, tokens.width).to(device)
        shape = *tokens.shape, None if given is None else len(given)
        sizes = self.check_sizes(*shape)
        self.check_memory(*shape)
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = distributed.gather([check_random_state(seed).randint(2**31)])[0]
        folder = None if checkpoint is None else Path(checkpoint)
        dtype = pick_dtype(self.precision, device)
        batch_size = int(max(min(self.batch_size, tokens.n_tokens), distributed.world_size()))
        n_steps = default_steps(tokens.n_tokens, batch_size) if self.max_steps is None else int(self.max_steps)
        length = n_steps, batch_size, spaced_steps(n_steps, self.n_snapshots)
        data = Standardised(treated(tokens, self.huge_tokens), device, self.resolved().standardisation)
        return Job(data, dtype, int(seed), *sizes, given, folder, bool(self.verbose), *length)

    def _tokens(self, X: Any, *, fitting: bool) -> Tokens:
        tokens = as_tokens(X, self)
        if not fitting:
            self.check_same_features(tokens.width, tokens.origin)
        validate_data(self, tokens if getattr(X, "ndim", 2) == 3 else X, reset=fitting, skip_check_array=True)
        return tokens

    def check_same_features(self, width: int, origin: dict[str, Any] | None) -> None:
        """Refuse activations of another backbone, layer or width."""
        check_is_fitted(self, "components_")
        refuse_other_features(self, width, origin)

    def standardise(self, raw: Tensor) -> Tensor:
        return (raw - raw.new_tensor(self.mean_)) / raw.new_tensor(self.scale_)

    @ordinary_arithmetic
    def encode_chunks(self, X: Any, size: int | None = None) -> Iterator[tuple[Tensor, SparseRows]]:
        """Standardised tokens and their codes, a chunk at a time, for data of any length."""
        tokens, device = self._tokens(X, fitting=False), pick_device(self.device)
        encode = self._encoder(device)
        code_scale = self._code_scale(device)
        for raw in tokens.chunks(size or block_rows(len(code_scale), device)):
            x = self.standardise(raw.to(device))
            codes = encode(x)
            yield x, codes.with_values(codes.values * code_scale[codes.columns])

    def _code_scale(self, device: torch.device) -> Tensor:
        """What turns the encoder's output into codes. Our trainer's encoders give those of unit-length atoms."""
        if hasattr(self, "code_scale_"):
            return torch.tensor(self.code_scale_, device=device)
        return unit_atoms(torch.tensor(self.components_, device=device))[1][:, 0]

    def transform(self, X: Any) -> scipy.sparse.csr_matrix:
        """Non-negative (n, k) codes Z. `Z @ components_` approximates the standardised activations."""
        return scipy.sparse.vstack([codes.to_scipy() for _, codes in self.encode_chunks(X)], format="csr")

    def inverse_transform(self, Z: Any) -> NDArray[np.float32]:
        """Raw activations from codes."""
        check_is_fitted(self, "components_")
        return as_codes(Z, len(self.components_)) @ self.components_ * self.scale_ + self.mean_

    def score(self, X: Any, y: Any = None) -> float:
        """R² of the reconstruction, in the standardised space."""
        return self.summarise(X)["r2"]

    @ordinary_arithmetic
    def summarise(self, X: Any) -> dict[str, float]:
        """R², mean squared error, mean L0 and the fraction of dead codes, in one pass and constant memory.

        `median_error` is the median token's |x − x̂|² / |x|², which a few huge tokens cannot flatter. `raw_error` is the
        mean squared error of the raw activations.
        """
        check_is_fitted(self, "components_")
        atoms = torch.tensor(self.components_, device=pick_device(self.device))
        return summarise(self.encode_chunks(X), lambda codes: codes.times(atoms), self.scale_)

    def settings(self) -> dict[str, Any]:
        """The parameters that decide the result, as they will run, and as plain JSON values."""
        ran = self.resolved().get_params()
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in ran.items()}
        if not isinstance(plain["random_state"], int):
            plain["random_state"] = None
        return {name: value for name, value in plain.items() if name not in ("device", "verbose")}

    def _adopt(self, tensors: dict[str, Tensor], notes: dict[str, Any]) -> None:
        """Become the fitted model with these tensors: "components" is kept as `components_`, and so on."""
        for name in [*getattr(self, "_tensor_names", []), "concepts"]:
            self.__dict__.pop(f"{name}_", None)
        arrays = model_files.as_attributes(tensors)
        self.__dict__.update({f"{name}_": array for name, array in arrays.items()})
        self._tensor_names = list(arrays)
        self._tables_seen.clear()
        self._n_features_out, self.n_features_in_ = self.components_.shape
        self.top_k_: int = notes["top_k"]
        self.origin_: dict[str, Any] | None = notes["origin"]

    @ordinary_arithmetic
    def save(self, folder: PathLike) -> None:
        """Write the model as JSON and safetensors, and `concepts_` as CSV. `asae.load` reads it back.

        Another model in that folder moves to `earlier/`. Names that this model's file has gained meanwhile are kept.
        """
        check_is_fitted(self, "components_")
        arrays = {name: getattr(self, f"{name}_") for name in self._tensor_names}
        description = {
            "class": type(self).__name__,
            "parameters": self.settings(),
            "top_k": self.top_k_,
            "origin": self.origin_,
        }
        tensors = model_files.as_tensors(arrays)
        model_files.write_model(Path(folder), description, tensors, self.concepts_, self._tables_seen)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def check_is_model(model: Any) -> None:
    if not isinstance(model, DictionaryEstimator):
        raise InputError(
            f"A {type(model).__name__} is not a fitted model. `asae.load` opens a saved one, and `asae.wrap` makes one "
            "of your own module."
        )
    check_is_fitted(model, "components_")
