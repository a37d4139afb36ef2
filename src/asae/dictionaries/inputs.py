"""Read and check what users hand to an estimator: activations, centroids and codes."""

from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from torch import Tensor

from asae.activations.origin import same_weights
from asae.activations.tokens import ArrayTokens, Tokens
from asae.errors import InputError

_ADVICE = "Extract with the backbone and layer that the model was fitted on, or fit a new model."


def as_tokens(X: Any, estimator: BaseEstimator) -> Tokens:
    if isinstance(X, Tokens):
        return X
    if isinstance(X, Tensor) or (isinstance(X, np.ndarray) and X.ndim > 2):
        is_real = not X.is_complex() if isinstance(X, Tensor) else X.dtype.kind in "fiub"
        if X.ndim not in (2, 3) or 0 in X.shape or not is_real:
            raise InputError(
                "Expected real activations of shape (tokens, features) or (images, tokens, features), "
                f"got {X.dtype} of shape {tuple(X.shape)}. Put the channels last, and flatten any grid."
            )
        return ArrayTokens(X)
    floats = [np.float32, np.float64, np.float16]
    return ArrayTokens(check_array(X, dtype=floats, ensure_all_finite=False, estimator=estimator))


def _plain(values: Any) -> Any:
    return values.detach().cpu().float() if isinstance(values, Tensor) else values


def as_centroids(centroids: Any, width: int) -> Tensor:
    checked = check_array(_plain(centroids), dtype=np.float32, order="C", copy=True, input_name="centroids")
    if checked.shape[1] != width:
        raise InputError(f"centroids have {checked.shape[1]} features, and the activations have {width}.")
    return torch.from_numpy(checked)


def as_codes(Z: Any, n_atoms: int) -> Any:
    codes = check_array(_plain(Z), accept_sparse="csr", dtype=np.float32)
    if codes.shape[1] != n_atoms:
        raise InputError(f"Z has {codes.shape[1]} columns, and the model has {n_atoms} atoms.")
    return codes


def refuse_other_features(model: BaseEstimator, width: int, origin: dict[str, Any] | None) -> None:
    ours, theirs = model.origin_, origin
    if ours and theirs and not (ours["layer"] == theirs["layer"] and same_weights(ours, theirs)):
        described = [
            f"{o['backbone']} (layer {o['layer'] or 'last'}, weights {o['weights'][:8]})" for o in (ours, theirs)
        ]
        raise InputError(
            f"The model was fitted on {model.n_features_in_} features of backbone {described[0]}, but these "
            f"are {width} features of {described[1]}. {_ADVICE}"
        )
    if ours and theirs and (kind := theirs.get("tokens", ours["tokens"])) != ours["tokens"]:
        raise InputError(
            f"The model was fitted on {ours['tokens']} tokens, and these are {kind} tokens. "
            f"Extract with tokens={ours['tokens']!r}, or fit a new model."
        )
    if width != model.n_features_in_:
        raise InputError(
            f"X has {width} features, but {type(model).__name__} is expecting "
            f"{model.n_features_in_} features as input. {_ADVICE}"
        )
