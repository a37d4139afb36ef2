"""The saved model: `model.json`, which names a safetensors file."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from asae.dictionaries import concept_table
from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.files import claim_folder, digest, read_json, read_versioned_json, write_json
from asae.runtime.outputs import replacing
from asae.runtime.tensor_files import load_tensors, save_tensors, tensors_digest

FORMAT_VERSION = 1
DESCRIPTION = "model.json"
KIND = "model"
_TENSOR_FILE = re.compile(r"model-[0-9a-f]{16}\.safetensors")
FILES = (DESCRIPTION, f"model-{'[0-9a-f]' * 16}.safetensors", concept_table.FILE)
_CSR_PARTS = ("data", "indices", "indptr")


def as_attributes(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Arrays, with the three parts of W joined into one sparse matrix."""
    arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays["components"] = arrays["components"].astype("float32", copy=False)  # a shipped file has 16 bits
    if "sparse_weights_data" in arrays:
        parts = tuple(arrays.pop(f"sparse_weights_{part}") for part in _CSR_PARTS)
        weights = scipy.sparse.csr_matrix(parts, shape=(len(arrays["components"]), len(arrays["centroids"])))
        weights.eliminate_zeros()
        weights.sum_duplicates()
        arrays["sparse_weights"] = weights
    return arrays


def as_tensors(attributes: dict[str, Any]) -> dict[str, Tensor]:
    arrays = dict(attributes)
    if (weights := arrays.pop("sparse_weights", None)) is not None:
        arrays |= {f"sparse_weights_{part}": getattr(weights, part) for part in _CSR_PARTS}
    return {name: torch.tensor(array) for name, array in arrays.items()}


def write_model(
    folder: Path,
    description: dict[str, Any],
    tensors: dict[str, Tensor],
    concepts: pd.DataFrame,
    seen: concept_table.Seen,
) -> None:
    if not distributed.is_leader():
        return
    n_concepts, weights = len(tensors["components"]), tensors_digest(tensors)
    concepts = concept_table.completed(concepts, n_concepts)
    claim_folder(folder, KIND)
    file, same_model = f"model-{digest(description, weights)}.safetensors", files_if_of(folder, weights)
    table = concept_table.Revision(folder, concepts, seen, same_model=bool(same_model))
    with replacing(folder, FILES, read=[*same_model, *table.read]) as new:
        save_tensors(new / file, tensors)
        write_json(new / DESCRIPTION, {"format_version": FORMAT_VERSION, **description, "tensors": file})
        table.write(new)
    table.note_as_saved()


def write_table(folder: Path, concepts: pd.DataFrame, seen: concept_table.Seen) -> None:
    """Beside a saved model, which stays as it is."""
    table = concept_table.Revision(folder, concepts, seen, same_model=True)
    with replacing(folder, [concept_table.FILE], read=table.read) as new:
        table.write(new)


def files_if_of(folder: Path, weights: str) -> list[str]:
    """The names of the model's files, if the folder's has these weights."""
    with suppress(InputError):  # it has none, or a damaged one
        if tensors_digest(read_model(folder)[1]) == weights:
            return [DESCRIPTION, read_json(folder / DESCRIPTION)["tensors"]]
    return []


def read_model(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    description = read_versioned_json(folder / DESCRIPTION, KIND, FORMAT_VERSION)
    del description["format_version"]
    file = str(description.pop("tensors", ""))
    if not _TENSOR_FILE.fullmatch(file):
        raise InputError(f"{folder / DESCRIPTION} is damaged: it names no tensor file.")
    tensors, notes = load_tensors(folder / file)
    if digest(description, notes["sha256"]) not in file:
        raise InputError(f"{folder / DESCRIPTION} was edited, or does not belong with {file}.")
    return description, tensors


def is_saved(folder: Path) -> bool:
    try:
        read_model(folder)
    except InputError:  # absent, or damaged
        return False
    return True
