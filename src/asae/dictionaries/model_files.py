"""The saved model: `model.json`, which names a safetensors file."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from asae.dictionaries import concept_table
from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.files import claim_folder, digest, read_versioned_json, write_json
from asae.runtime.tensor_files import load_tensors, save_tensors, tensors_digest

FORMAT_VERSION = 1
DESCRIPTION = "model.json"
KIND = "model"
TENSOR_FILE = re.compile(r"model-[0-9a-f]{16}\.safetensors")
_CSR_PARTS = ("data", "indices", "indptr")


def as_attributes(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Arrays, with the three parts of W joined into one sparse matrix."""
    arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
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


def write_model(folder: Path, description: dict[str, Any], tensors: dict[str, Tensor], concepts: pd.DataFrame) -> None:
    """The new tensors go to a new file, so an earlier model stays whole until the description is swapped."""
    if not distributed.is_leader():
        return
    n_concepts = len(tensors["components"])
    table = concept_table.as_bytes(concepts, n_concepts)
    claim_folder(folder, KIND)
    file = f"model-{digest(description, tensors_digest(tensors))}.safetensors"
    same_model = (folder / file).exists()
    save_tensors(folder / file, tensors)
    concept_table.make_room(folder, table, n_concepts, same_model=same_model)
    write_json(folder / DESCRIPTION, {"format_version": FORMAT_VERSION, **description, "tensors": file})
    concept_table.write(folder, table, n_concepts)
    for stale in folder.iterdir():
        if TENSOR_FILE.fullmatch(stale.name) and stale.name != file:
            stale.unlink()


def read_model(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    description = read_versioned_json(folder / DESCRIPTION, KIND, FORMAT_VERSION)
    del description["format_version"]
    file = str(description.pop("tensors", ""))
    if not TENSOR_FILE.fullmatch(file):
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
