"""A user's linear classifier, from scikit-learn or torch, as weights on the mean token."""

import copy
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from asae.activations.head import Head
from asae.activations.loaders import load_network
from asae.activations.store import ActivationStore
from asae.errors import InputError
from asae.uses.classes import class_index

Array = NDArray[np.float64]


class LinearHead(NamedTuple):
    weights: Array  # (outputs, d)
    logits: Array  # (images, outputs)


def linear_head(head: Any, tokens: Array, scale: Array) -> LinearHead:
    """Found by nudging each feature, so that a pipeline with a scaler, or several linear layers, will do too."""
    outputs, centre = _as_function(head), tokens.mean(axis=0)
    try:
        at_centre, nudged, logits = (outputs(rows) for rows in (centre[None], centre + np.diag(scale), tokens))
    except (RuntimeError, ValueError) as error:
        raise InputError(f"The head cannot read mean tokens of {len(centre)} features: {error}") from None
    weights = (nudged - at_centre).T / scale
    miss = np.abs(at_centre + (tokens - centre) @ weights.T - logits).max()
    if not miss <= 1e-3 * np.abs(logits - at_centre).max() + 1e-9:
        raise InputError("The head is not linear, so its margin is no sum of concepts' parts. Use `asae.steer`.")
    return LinearHead(weights, logits)


def _as_function(head: Any) -> Callable[[Array], Array]:
    if isinstance(head, Head):
        head = Head(head.weight.double(), head.bias.double(), head.reads, head.norm_eps)
    elif isinstance(head, nn.Module):
        head = copy.deepcopy(head).cpu().double().eval()
    elif not hasattr(head, "decision_function"):
        raise InputError(f"The head must be a torch module or a linear classifier, not a {type(head).__name__}.")

    @torch.no_grad()
    def outputs(rows: Array) -> Array:
        found = head(torch.tensor(rows)) if isinstance(head, Head | nn.Module) else head.decision_function(rows)
        found = np.asarray(found, np.float64).reshape(len(rows), -1)
        # A head for two classes gives only the second one's lead.
        return found if found.shape[1] > 1 else np.column_stack([np.zeros(len(rows)), found])

    return outputs


def backbone_classes(store: ActivationStore) -> list[str]:
    """The names of the outputs of `store.head`. Only the backbone's files have them."""
    return [] if store.manifest.get("own_network") else load_network(store.backbone, store.crop.size).class_names()


def output_of(head: Any, n_outputs: int, wanted: int | str, classes: Sequence[str], names: Sequence[str]) -> int:
    """The output of this index or name. A head that names none has one for each of `classes`, in sorted order."""
    if not isinstance(wanted, str):
        if wanted not in range(n_outputs):
            raise InputError(f"{wanted!r} is none of the head's outputs, 0 to {n_outputs - 1}.")
        return wanted
    named = list(getattr(head, "classes_", ()))
    if wanted in (texts := [str(name) for name in named]):
        return texts.index(wanted)
    if len(names) == n_outputs and not wanted.isdecimal():
        return class_index(wanted, names)
    # As text, 10 sorts before 2, and a head may have been trained in either order.
    by_number = sorted(classes, key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name))
    is_sorted = n_outputs == len(classes) and by_number == list(classes) and wanted in classes
    if is_sorted and not any(isinstance(name, str) for name in named):
        return classes.index(wanted)
    raise InputError(
        f"None of the head's {n_outputs} outputs is known to be {wanted!r}. Give its index, as target= or rival=."
    )
