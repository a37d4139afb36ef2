"""Anyone's scikit-learn estimator, made to answer as one of ours does, so that the same code can score it."""

import json
import pickle
import pkgutil
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn, Self

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from asae.activations.tokens import Standardised
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.job import Job
from asae.dictionaries.summary import summarise
from asae.errors import InputError
from asae.runtime.files import PathLike
from asae.runtime.kernels import SparseRows, block_rows

# What a study sets, if the estimator has it.
SHARED = ("n_components", "top_k", "max_steps", "batch_size", "rate_factor", "random_state")


class StandardisedRows:
    """Reads like an (n, d) float32 array. `X[rows]` loads those rows only, and `np.asarray(X)` loads all."""

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(self, data: Standardised) -> None:
        self._data, self.shape = data, data.tokens.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> NDArray[np.float32]:
        wanted, *columns = key if isinstance(key, tuple) else (key,)
        rows = np.arange(*wanted.indices(len(self))) if isinstance(wanted, slice) else np.asarray(wanted)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if rows.size and not -len(self) <= rows.min() <= rows.max() < len(self):
            raise IndexError(f"There are only {len(self)} rows.")
        taken = self._data.take(rows.ravel().astype(np.int64) % len(self)).numpy()
        return taken.reshape(*rows.shape, self.shape[1])[..., *columns]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:], dtype)


class Foreign(DictionaryEstimator):
    """`estimator` names a class, `parameters` is JSON, and `code` identifies the class's source."""

    estimator: str
    parameters: str

    def __init__(
        self,
        estimator: str,
        parameters: str = "{}",
        code: str = "",
        *,
        n_components: int | None = None,
        top_k: int | None = None,
        max_steps: int | None = None,
        batch_size: int | None = None,
        rate_factor: float | None = None,
        random_state: int | None = None,
        device: str = "cpu",
        verbose: bool = False,
    ) -> None:
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return repr(self.build())

    def build(self) -> Any:
        shared = {name: value for name in SHARED if (value := getattr(self, name)) is not None}
        return pkgutil.resolve_name(self.estimator)(**json.loads(self.parameters) | shared)

    def resolved(self) -> Self:
        """Its parameters are the other estimator's to check."""
        return self

    def _dictionary(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("The other estimator trains and encodes by itself.")

    _coder = _encoder = _dictionary

    def fit(self, X: Any, y: Any = None, *, checkpoint: PathLike | None = None, **_: Any) -> Self:
        tokens = self._tokens(X, fitting=True)
        data = Standardised(tokens, torch.device("cpu"))

        def pickled() -> Tensor:
            (other := self.build()).fit(StandardisedRows(data))
            return torch.tensor(np.frombuffer(pickle.dumps(other), np.uint8))

        job = Job(data, torch.float32, 0, folder=None if checkpoint is None else Path(checkpoint))
        kept = job.checkpoint("fitted", self.settings()).result(pickled)
        self.fitted = pickle.loads(kept.numpy().tobytes())
        atoms = _dense(getattr(self.fitted, "components_", None), "components_", (None, tokens.width))
        tensors = {
            "components": torch.tensor(atoms),
            "mean": torch.tensor(data.mean),
            "scale": torch.tensor(data.scale),
        }
        self._adopt(tensors | {"pickled": kept}, {"top_k": None, "origin": tokens.origin})
        return self

    @cached_property
    def fitted(self) -> Any:
        return pickle.loads(self.__dict__["pickled_"].tobytes())

    def encode_chunks(self, X: Any, size: int | None = None) -> Iterator[tuple[Tensor, SparseRows]]:
        tokens = self._tokens(X, fitting=False)
        for raw in tokens.chunks(size or block_rows(len(self.components_))):
            x = self.standardise(raw)
            codes = _dense(self.fitted.transform(x.numpy().copy()), "transform(X)", (len(x), len(self.components_)))
            yield x, SparseRows.from_mask(torch.tensor(codes), torch.tensor(codes != 0))

    def _decode(self, codes: scipy.sparse.csr_matrix) -> NDArray[np.float32]:
        if not hasattr(self.fitted, "inverse_transform"):
            return codes @ self.components_
        rebuilt = self.fitted.inverse_transform(codes if self._gives_sparse_codes else codes.toarray())
        return _dense(rebuilt, "inverse_transform(Z)", (codes.shape[0], self.n_features_in_))

    @cached_property
    def _gives_sparse_codes(self) -> bool:
        return scipy.sparse.issparse(self.fitted.transform(np.ones((2, self.n_features_in_), np.float32)))

    def inverse_transform(self, Z: Any) -> NDArray[np.float32]:
        return self._decode(scipy.sparse.csr_matrix(Z)) * self.scale_ + self.mean_

    def summarise(self, X: Any) -> dict[str, float]:
        return summarise(self.encode_chunks(X), lambda codes: torch.tensor(self._decode(codes.to_scipy())), self.scale_)


def _dense(values: Any, name: str, shape: tuple[int | None, int]) -> NDArray[np.float32]:
    """Check one of the other estimator's results. None stands for any number of rows."""
    wanted = f"({shape[0] or 'atoms'}, {shape[1]})"
    if values is None:
        raise InputError(f"{name} is missing. It must be an array of shape {wanted}.")
    values = values.detach().cpu().float() if isinstance(values, Tensor) else values
    array = np.ascontiguousarray(values.toarray() if scipy.sparse.issparse(values) else values, np.float32)
    if array.ndim != 2 or array.shape != (shape[0] or len(array), shape[1]):
        raise InputError(f"{name} has shape {array.shape}, and must have {wanted}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity.")
    return array
