"""Write an SAE as another library holds one, taking and giving raw activations.

Both formats decode with atoms that have unit length once standardised, because TopK ranks those atoms' codes.
So their code for concept i is ours times |components_[i]|, and the same concepts are active. Under the paper's
recipe the atoms keep their length, and their codes are ours over the multiplier.
"""

import math
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.module import SparseAutoencoder
from asae.dictionaries.other_formats import FILES, NOTES
from asae.dictionaries.sae import SAE, ArchetypalSAE
from asae.errors import InputError
from asae.runtime.files import write_bytes, write_json
from asae.runtime.outputs import replacing, sole_writer

# Overcomplete's constant code is this many usual k-th codes. Beside a token so long, the mean is a rounding error.
_HEADROOM = 2**23
_TRAINABLE = 8  # times a usual code: a larger one would make each step of further training move the mean too far
_KINDS = {"topk": "topk", "batchtopk": "jumprelu", "jumprelu": "jumprelu", "relu": "standard"}
Files = tuple[dict[str, Any], dict[str, Tensor]]


def _raw_atoms(sae: SparseAutoencoder) -> Tensor:
    return sae.components * sae.code_scale[:, None] * sae.scale


def _constant_code(sae: SparseAutoencoder) -> tuple[float, float]:
    """Overcomplete's decoder has no bias, so a last concept with this code carries the mean. Also the multiplier.

    The code must win every top-k. A standardised token has length √d, so its k-th code is under about √(d / k), over
    the usual length of an atom. A step of further training moves the mean by code × multiplier × rate.
    """
    if sae.top_k is None:
        return 1.0, 1.0
    length = float((sae.components * sae.code_scale[:, None]).norm(dim=1).median())
    return _HEADROOM * max(math.sqrt(len(sae.mean) / sae.top_k), 1) / length, _TRAINABLE / _HEADROOM


def _saelens(sae: SparseAutoencoder, kind: str, origin: dict[str, Any]) -> Files:
    n_atoms, width = sae.components.shape
    config = {"architecture": kind, "d_in": width, "d_sae": n_atoms, "dtype": "float32", "device": "cpu"}
    config |= {"apply_b_dec_to_input": True, "normalize_activations": "none"}
    # The version tells the loader which layout this is.
    config["metadata"] = {
        "sae_lens_version": "6.0.0",
        "sae_lens_training_version": None,
        "model_name": origin.get("backbone"),
        "hook_name": origin.get("layer"),
    }
    tensors = {"W_enc": (sae.encoder_weight / sae.scale).T, "b_enc": sae.encoder_bias}
    tensors |= {"W_dec": _raw_atoms(sae), "b_dec": sae.mean}
    if kind == "topk":
        config["k"] = sae.top_k
    if kind == "jumprelu":
        tensors["threshold"] = sae.threshold
    return config, tensors


def _overcomplete(sae: SparseAutoencoder, kind: str, _origin: dict[str, Any]) -> Files:
    n_atoms, width = sae.components.shape
    code, multiplier = _constant_code(sae)
    weight, constant, logarithm = sae.encoder_weight / sae.scale, torch.tensor([code]), torch.tensor(multiplier).log()
    arguments = {"input_shape": width, "nb_concepts": n_atoms + 1, "dictionary_params": {"normalization": "identity"}}
    tensors = {
        "encoder.final_block.0.weight": torch.cat([weight, torch.zeros(1, width)]),
        "encoder.final_block.0.bias": torch.cat([sae.encoder_bias - weight @ sae.mean, constant]),
        "dictionary._weights": torch.cat([_raw_atoms(sae), sae.mean[None] / constant]) / logarithm.double().exp(),
        "dictionary.multiplier": logarithm,
    }
    if sae.top_k is not None:
        arguments["top_k"] = sae.top_k + 1
    if kind == "jumprelu":
        tensors["thresholds"] = torch.cat([sae.threshold.clamp(min=1e-30), constant / 100]).log()
    name = {"topk": "TopKSAE", "jumprelu": "JumpSAE", "standard": "SAE"}[kind]
    return {"class": name, "arguments": arguments}, tensors


_CONVERTERS = {"saelens": _saelens, "overcomplete": _overcomplete}


def export_model(model: DictionaryEstimator, format_name: str, out: Path) -> None:
    if not isinstance(model, SAE | ArchetypalSAE):
        raise InputError(
            f"The {format_name} format cannot express {type(model).__name__}: its codes come from solving a lasso, "
            "and the format holds a linear encoder."
        )
    if hasattr(model, "layer_norm_"):
        raise InputError(f"The {format_name} format holds a linear encoder, so it cannot express encoder_norm='layer'.")
    if hasattr(model, "refiner_weight_"):
        raise InputError(
            f"The {format_name} format holds a linear encoder, so it cannot express refinements. "
            "Fit the model with refinements=0."
        )
    convert, (config_file, tensor_file) = _CONVERTERS[format_name], FILES[format_name]
    sae = model.to_module().requires_grad_(False).double()
    config, tensors = convert(sae, _KINDS[model.get_params()["activation"]], model.origin_ or {})
    content = safetensors.torch.save({key: tensor.float().contiguous() for key, tensor in tensors.items()})
    with sole_writer(out, f"{format_name} export"), replacing(out, [tensor_file, config_file, NOTES]) as new:
        write_bytes(new / tensor_file, content)
        write_json(new / config_file, config)
        write_json(new / NOTES, {"origin": model.origin_, "scale": model.scale_.tolist()})
