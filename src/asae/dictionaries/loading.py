"""Open a saved model."""

from pathlib import Path

from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.model_files import read_model
from asae.dictionaries.nmf import ConvexNMF, SemiNMF
from asae.dictionaries.sae import SAE, ArchetypalSAE
from asae.runtime.files import PathLike

ESTIMATORS: dict[str, type[DictionaryEstimator]] = {
    kind.__name__: kind for kind in (SAE, ArchetypalSAE, SemiNMF, ConvexNMF)
}


def load(folder: PathLike) -> DictionaryEstimator:
    """Read a model that `save` wrote. No code is run from the files."""
    description, tensors = read_model(Path(folder))
    model = ESTIMATORS[description["class"]](**description["parameters"])
    if hasattr(model, "encoder_decay") and "encoder_decay" not in description["parameters"]:
        model.set_params(encoder_decay=0.0)  # version 0.1 had none
    model._adopt(tensors, description)
    return model
