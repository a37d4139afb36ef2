"""Read the folders of SAELens and Overcomplete as an `SAE` with the same codes and reconstruction."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor

from asae.dictionaries.model_files import DESCRIPTION
from asae.dictionaries.sae import SAE
from asae.errors import InputError
from asae.runtime.arithmetic import ordinary_arithmetic

FILES = {"saelens": ("cfg.json", "sae_weights.safetensors"), "overcomplete": ("config.json", "state_dict.safetensors")}
# What an export of ours knows and those formats have no place for: the backbone, and each feature's scale.
NOTES = "asae.json"
Tensors = dict[str, Tensor]


class _Linear(NamedTuple):
    """z = activation(x Eᵀ + b), and x̂ = z D + mean, for raw x."""

    weight: Tensor
    bias: Tensor
    atoms: Tensor
    mean: Tensor
    top_k: int | None
    threshold: Tensor | None


def _saelens(config: dict[str, Any], tensors: Tensors) -> _Linear:
    kind, settings = config.get("architecture", "standard"), config.get("activation_fn_kwargs") or {}
    # Before version 6, TopK was an activation function of the standard architecture, under either key.
    for key in ("activation_fn", "activation_fn_str"):
        if (function := config.get(key) or "relu") not in ("relu", "topk"):
            raise InputError(f"{key} is {function!r}, and only relu and topk can be read")
        kind = "topk" if function == "topk" else kind
    if (kind := "abstopk" if settings.get("signed") else kind) not in ("standard", "topk", "jumprelu"):
        raise InputError(f"its architecture is {kind!r}, and only standard, topk and jumprelu can be read")
    # An expected average is a scale from training, which SAELens does not apply to a model that it loads.
    if (norm := config.get("normalize_activations")) not in (None, False, True, "none", "expected_average_only_in"):
        raise InputError(f"normalize_activations is {norm!r}, which a linear encoder cannot express")
    if not (factor := tensors.pop("scaling_factor", torch.ones(()))).allclose(torch.ones_like(factor)):
        raise InputError("its scaling_factor is not 1, and SAELens no longer loads such a model either")
    weight, bias, atoms, mean = (tensors.pop(name) for name in ("W_enc", "b_enc", "W_dec", "b_dec"))
    bias = bias - mean @ weight if config.get("apply_b_dec_to_input", True) else bias
    if kind == "topk" and config.get("rescale_acts_by_decoder_norm"):
        weight, bias, atoms = weight * atoms.norm(dim=1), bias * atoms.norm(dim=1), F.normalize(atoms)
    top_k = settings.get("k") or config["k"] if kind == "topk" else None
    return _Linear(weight.T, bias, atoms, mean, top_k, tensors.pop("threshold") if kind == "jumprelu" else None)


def _overcomplete(config: dict[str, Any], tensors: Tensors) -> _Linear:
    kind, arguments = config["class"], config["arguments"]
    if arguments.get("encoder_module") not in (None, "linear"):
        raise InputError(f"its encoder_module is {arguments['encoder_module']!r}, and only a linear one can be read")
    if kind not in ("SAE", "TopKSAE", "JumpSAE", "RATopKSAE", "RAJumpSAE"):
        raise InputError(f"its class is {kind!r}, and only SAE, TopKSAE, JumpSAE and their RA forms can be read")
    weight, bias = (tensors.pop(f"encoder.final_block.0.{name}") for name in ("weight", "bias"))
    if kind.startswith("RA"):
        mixing, points, shift = (tensors.pop(f"dictionary.{name}") for name in ("W", "C", "Relax"))
        atoms = F.normalize(mixing.relu(), p=1) @ points + shift.renorm(2, 0, arguments.get("delta", 1.0))
    else:
        atoms, norm = tensors.pop("dictionary._weights"), arguments.get("dictionary_params") or {}
        atoms = {"l2": F.normalize(atoms), "identity": atoms}[norm.get("normalization", "l2")]
    atoms = atoms * tensors.pop("dictionary.multiplier").exp()
    top_k = (arguments.get("top_k") or max(len(atoms) // 10, 1)) if "TopK" in kind else None
    threshold = tensors.pop("thresholds").exp() if "Jump" in kind else None
    if weight[-1].any() or bias[-1] <= 0:
        return _Linear(weight, bias, atoms, torch.zeros_like(atoms[0]), top_k, threshold)
    # In our exports, a last concept with a constant code carries the mean.
    threshold = None if threshold is None else threshold[:-1]
    return _Linear(weight[:-1], bias[:-1], atoms[:-1], bias[-1] * atoms[-1], top_k and top_k - 1, threshold)


_READERS: dict[str, Callable[[dict[str, Any], Tensors], _Linear]] = {"saelens": _saelens, "overcomplete": _overcomplete}


@ordinary_arithmetic
def read_other_format(folder: Path) -> SAE | None:
    """None unless the folder has the weights of one of these formats, and no model of ours."""
    name = next((name for name, (_, weights) in FILES.items() if (folder / weights).is_file()), None)
    if name is None or (folder / DESCRIPTION).exists():
        return None
    try:
        config = json.loads((folder / FILES[name][0]).read_bytes())
        tensors = {key: one.double() for key, one in safetensors.torch.load_file(folder / FILES[name][1]).items()}
        linear = _READERS[name](config, tensors)
        if tensors:
            raise InputError(f"it has weights that a linear encoder has no use for, such as {min(tensors)}")
        return _as_sae(linear, json.loads((folder / NOTES).read_bytes()) if (folder / NOTES).exists() else {})
    except KeyError as error:
        raise InputError(f"{folder} cannot be read as {name}'s: {error} is missing or unknown.") from None
    except (OSError, ValueError, TypeError, AttributeError, RuntimeError, safetensors.SafetensorError) as error:
        raise InputError(f"{folder} cannot be read as {name}'s: {str(error).rstrip('.')}.") from None


def _as_sae(linear: _Linear, notes: dict[str, Any]) -> SAE:
    if linear.weight.shape != linear.atoms.shape or not all(part.isfinite().all() for part in linear[:4]):
        raise InputError("its encoder and decoder differ in shape, or hold NaN or infinity")
    scale = linear.mean.new_tensor(notes.get("scale", 1.0)).expand_as(linear.mean)
    tensors = {"mean": linear.mean, "scale": scale, "components": linear.atoms / scale}
    tensors |= {"encoder_weight": linear.weight * scale, "encoder_bias": linear.bias + linear.weight @ linear.mean}
    tensors["code_scale"] = torch.ones_like(linear.bias)
    if linear.threshold is not None:
        tensors["threshold"] = linear.threshold.clamp(min=0)
    activation = "topk" if linear.top_k else "relu" if linear.threshold is None else "jumprelu"
    model = SAE(len(linear.atoms), top_k=linear.top_k, activation=activation)
    described = {"top_k": linear.top_k, "origin": notes.get("origin")}
    model._adopt({name: tensor.float().contiguous() for name, tensor in tensors.items()}, described)
    return model
