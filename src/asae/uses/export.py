"""Write an SAE as another library holds one, taking and giving raw activations.

Both formats decode with atoms that have unit length once standardised, because TopK ranks those atoms' codes.
So their code for concept i is ours times |components_[i]|, and the same concepts are active. Under the paper's
recipe the atoms keep their length, and their codes are ours over the multiplier.
"""

import logging
import math
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.module import SparseAutoencoder
from asae.dictionaries.other_formats import FILES, NOTES
from asae.errors import InputError
from asae.runtime.files import write_bytes, write_json
from asae.runtime.outputs import set_aside, sole_writer

# A token may be this many times as long as the usual one before its k-th code can pass Overcomplete's constant one.
_HEADROOM = 8
_KINDS = {"topk": "topk", "batchtopk": "jumprelu", "jumprelu": "jumprelu", "relu": "standard"}
Files = tuple[dict[str, Any], dict[str, Tensor]]
log = logging.getLogger("asae")


def _raw_atoms(sae: SparseAutoencoder) -> Tensor:
    return sae.components * sae.code_scale[:, None] * sae.scale


def _constant_code(sae: SparseAutoencoder) -> float:
    """Overcomplete's decoder has no bias, so a last concept with this code carries the mean.

    It must win every top-k, and be no larger: each step of further training moves the reconstruction by the code
    times the rate. A standardised token has length √d, so its k-th code is under about √(d / k), over the
    usual length of an atom.
    """
    length = float((sae.components * sae.code_scale[:, None]).norm(dim=1).median())
    return 1.0 if sae.top_k is None else _HEADROOM * max(math.sqrt(len(sae.mean) / sae.top_k), 1) / length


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
    weight, constant = sae.encoder_weight / sae.scale, torch.tensor([_constant_code(sae)])
    arguments = {"input_shape": width, "nb_concepts": n_atoms + 1, "dictionary_params": {"normalization": "identity"}}
    tensors = {
        "encoder.final_block.0.weight": torch.cat([weight, torch.zeros(1, width)]),
        "encoder.final_block.0.bias": torch.cat([sae.encoder_bias - weight @ sae.mean, constant]),
        "dictionary._weights": torch.cat([_raw_atoms(sae), sae.mean[None] / constant]),
        "dictionary.multiplier": torch.tensor(0.0),
    }
    if sae.top_k is not None:
        arguments["top_k"] = sae.top_k + 1
    if kind == "jumprelu":
        tensors["thresholds"] = torch.cat([sae.threshold.clamp(min=1e-30), constant / 100]).log()
    name = {"topk": "TopKSAE", "jumprelu": "JumpSAE", "standard": "SAE"}[kind]
    return {"class": name, "arguments": arguments}, tensors


_CONVERTERS = {"saelens": _saelens, "overcomplete": _overcomplete}


def export_model(model: DictionaryEstimator, format_name: str, out: Path) -> None:
    if not hasattr(model, "to_module"):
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
    with sole_writer(out, f"{format_name} export"):
        # The earlier weights may have been trained further, and saved in place.
        if (out / tensor_file).exists() and (out / tensor_file).read_bytes() != content:
            earlier = [out / name for name in (config_file, tensor_file, NOTES) if (out / name).exists()]
            log.warning("Moved the earlier export to %s.", set_aside(out, moved=earlier))
        write_bytes(out / tensor_file, content)
        write_json(out / config_file, config)
        write_json(out / NOTES, {"origin": model.origin_, "scale": model.scale_.tolist()})
