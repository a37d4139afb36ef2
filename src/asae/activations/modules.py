"""Describe a network that the user holds in memory, without touching it."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from asae.activations.layers import main_output
from asae.activations.loaders import Network, describe_timm, has_cls_token, outermost_blocks, timm_size
from asae.activations.transforms import Transform
from asae.errors import InputError


def describe_module(module: nn.Module, image_size: int | None, transform: Callable[..., Any] | None) -> Network:
    is_timm = hasattr(module, "pretrained_cfg") and hasattr(module, "forward_features")
    if transform is None:
        if not is_timm:
            raise InputError(
                f"{module_name(module)} is not a timm model, so the pixels that it expects are unknown. "
                "Give transform=, the function from a PIL picture to its input."
            )
        return describe_timm(
            _stand_in(module), module_name(module), timm_size(module) if image_size is None else image_size
        )
    own = Transform(transform)
    if image_size not in (None, own.size):
        raise InputError(f"image_size={image_size}, but transform= gives {own.size} pixels. Leave image_size out.")
    model = _stand_in(module)
    network = describe_timm(model, module_name(module), own.size, own.crop) if is_timm else _describe(model, own)
    features = network.features
    network.features = lambda pixels: features(pixels[:, : own.channels])  # our probes are RGB
    network.transform, network.native_size = own, network.native_size or own.size
    return network


def module_name(module: nn.Module) -> str:
    return (getattr(module, "pretrained_cfg", None) or {}).get("architecture", type(module).__name__)


def _stand_in(module: nn.Module) -> nn.Module:
    """A float32 copy in evaluation mode. It shares the weights' memory, but no flag, device or cache."""
    if isinstance(module, torch.jit.ScriptModule):
        raise InputError("A TorchScript module has no layers to hook. Give the nn.Module that it was made from.")
    shared: dict[int, Any] = {id(weight): nn.Parameter(weight.detach(), False) for weight in module.parameters()}
    for part in module.modules():
        held = [*part.buffers(recurse=False), *vars(part).values()]
        shared = {id(value): value.detach() for value in held if isinstance(value, Tensor)} | shared
    try:
        return copy.deepcopy(module, shared).float().eval()
    except (TypeError, RuntimeError) as error:
        raise InputError(f"{module_name(module)} cannot be copied, and we leave the original alone: {error}") from error


def _describe(model: nn.Module, transform: Transform) -> Network:
    def output(pixels: Tensor) -> Tensor:
        return main_output(model(pixels))

    labels = getattr(getattr(model, "config", None), "id2label", None) or {}
    return Network(
        model=model,
        features=output,
        logits=output if _classifies(model, transform) else None,
        crop=transform.crop,
        pixel_mean=(),
        pixel_std=(),
        patch_size=None,
        has_cls=has_cls_token(model),
        channels_last=False,
        blocks=outermost_blocks(model) or [name for name, _ in model.named_children()],
        class_names=lambda: [labels[index] for index in sorted(labels)],
    )


@torch.no_grad()
def _classifies(model: nn.Module, transform: Transform) -> bool:
    """Whether its output is one row a picture, as wide as its last linear layer."""
    linears = [part for part in model.modules() if isinstance(part, nn.Linear)]
    with suppress(Exception):  # the layers after ours may need more than a picture
        blank = linears[-1].weight.new_zeros(1, transform.channels, transform.size, transform.size)
        return main_output(model(blank)).shape == (1, linears[-1].out_features)
    return False
