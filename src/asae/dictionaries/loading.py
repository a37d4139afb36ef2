"""Open a saved model."""

from pathlib import Path
from typing import Any

from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.model_files import read_model
from asae.dictionaries.nmf import ConvexNMF, SemiNMF
from asae.dictionaries.other_formats import read_other_format
from asae.dictionaries.sae import SAE, ArchetypalSAE
from asae.errors import InputError
from asae.runtime.files import PathLike

ESTIMATORS: dict[str, type[DictionaryEstimator]] = {
    kind.__name__: kind for kind in (SAE, ArchetypalSAE, SemiNMF, ConvexNMF)
}
# How a model was trained whose file lacks these parameters.
_BEFORE_THEY_EXISTED = {"encoder_decay": 0.0, "huge_tokens": "keep"}


def load(folder: PathLike) -> DictionaryEstimator:
    """Read a model that `save` wrote, or an SAELens or Overcomplete folder. No code is run from the files."""
    return load_as(Path(folder), ESTIMATORS) if (other := read_other_format(Path(folder))) is None else other


def load_as(folder: Path, kinds: dict[str, type[DictionaryEstimator]]) -> DictionaryEstimator:
    description, tensors = read_model(folder)
    if description["class"] not in kinds:
        raise InputError(f"{folder} holds a study's own method. Opening it runs code, so only that study does.")
    model = kinds[description["class"]](**description["parameters"])
    lacking = model.get_params().keys() - description["parameters"].keys()
    model.set_params(**{name: value for name, value in _BEFORE_THEY_EXISTED.items() if name in lacking})
    if getattr(model, "recipe", None) == "paper":
        model.set_params(**_as_it_ran(model.get_params()))
    model._adopt(tensors, description)
    model.concepts_ = concept_table.read(folder, len(model.components_), model._tables_seen)
    return model


def _as_it_ran(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 0.2 saved None for its own defaults, and the other recipe's for what the paper's ignored."""
    ran = {"encoder_norm": saved["encoder_norm"] or "none", "learning_rate": saved["learning_rate"] or 0.001}
    return ran | {"encoder_decay": 0} | ({"init": "centroids", "solver": "dense"} if "solver" in saved else {})
