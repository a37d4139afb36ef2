"""Read one layer of a network, and find a layer near it that gives a grid of tokens."""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from asae.activations.layout import Layout, NoGridError, find_layout, probe_pictures, readings
from asae.activations.loaders import Network

_MOST_TRIES = 12
# Up to this size, a network's stride can leave a single patch.
_ONE_PATCH_PIXELS = 64


class _LayerReached(Exception):
    """Ends a forward pass at the layer of interest."""


def main_output(output: Any) -> Any:
    """The first of several outputs, which by convention holds the activations."""
    if isinstance(output, Mapping):
        output = list(output.values())
    return output[0] if isinstance(output, tuple | list) and output else output


def with_main_output(output: Any, tensor: Tensor) -> Any:
    """The same kind of container, with `tensor` in the place of its main output."""
    if isinstance(output, MutableMapping):
        changed = copy.copy(output)
        changed[next(iter(output))] = tensor
        return changed
    if isinstance(output, tuple | list):
        return getattr(output, "_make", type(output))([tensor, *output[1:]])
    return tensor


def layer_output(network: Network, layer: str | None, pixels: Tensor) -> Tensor:
    """A module's first output, or for `None` the final features."""

    def stop(_module: Any, _inputs: Any, output: Any) -> None:
        raise _LayerReached(main_output(output))

    if layer is None:
        output = network.features(pixels)
    else:
        with network.model.get_submodule(layer).register_forward_hook(stop):
            try:
                network.features(pixels)
            except _LayerReached as reached:
                output = reached.args[0]
            else:
                raise NoGridError("does not run when the model computes its features")
    if isinstance(output, tuple | list):
        raise NoGridError(f"gives {len(output)} separate outputs, such as one for each branch or scale")
    if not isinstance(output, Tensor) or not output.is_floating_point():
        raise NoGridError("gives no activations")
    return output


@torch.inference_mode()
def layer_layout(network: Network, layer: str | None, device: torch.device) -> Layout:
    size = network.crop.size
    return find_layout(
        lambda pixels: layer_output(network, layer, pixels.to(device)).cpu(),
        size,
        likely_side=network.patch_size and size // network.patch_size,
        may_be_one_patch=size <= _ONE_PATCH_PIXELS and not network.has_cls,
        is_final=layer is None,
    )


@torch.inference_mode()
def nearest_working_layer(network: Network, layer: str | None, device: torch.device) -> str | None:
    """The modules around `layer` are tried first, then those that finish closest to it."""
    promising: dict[str, bool] = {}

    def note(name: str, _module: Any, _inputs: Any, output: Any) -> None:
        tensor = main_output(output)
        fits = isinstance(tensor, Tensor) and tensor.shape[:1] == (1,) and 1 not in tensor.shape[1:]
        promising.setdefault(name, fits and any(readings(tensor.shape)) and bool(tensor.isfinite().all()))

    with ExitStack() as hooks, suppress(Exception):  # what ran before a failure still counts
        for name, module in list(network.model.named_modules())[1:]:
            hooks.enter_context(module.register_forward_hook(partial(note, name)))
        network.features(probe_pictures(network.crop.size, 0)[:1].to(device))
    places = {name: place for place, name in enumerate(promising)}
    wanted = places.get(layer or "", len(places))
    names = [name for name in places if promising[name] and name != layer]
    names.sort(key=lambda name: (not (layer or "").startswith(f"{name}."), abs(places[name] - wanted)))
    # Failing that, strides that double reach out of a long run of unusable layers, such as a decoder's.
    farther = [names[index] for power in range(12) if (index := _MOST_TRIES << power) < len(names)]
    for name in names[:_MOST_TRIES] + farther:
        with suppress(NoGridError):
            layer_layout(network, name, device)
            return name
    return None


@torch.inference_mode()
def final_layer(network: Network, pixels: Tensor) -> str | None:
    """The module whose output is the final features, if they are some module's output."""
    outputs: dict[str, Any] = {}

    def note(name: str, _module: Any, _inputs: Any, output: Any) -> None:
        outputs[name] = output

    with ExitStack() as hooks:
        for name, module in list(network.model.named_modules())[1:]:
            hooks.enter_context(module.register_forward_hook(partial(note, name)))
        features = network.features(pixels)
    # The last, because an earlier module's output can be the same tensor, since changed in place.
    return next((name for name in reversed(outputs) if outputs[name] is features), None)


@torch.inference_mode()
def count_calls(network: Network, layer: str, pixels: Tensor) -> int:
    """How often a module runs in one pass."""
    calls: list[None] = []
    hook = network.model.get_submodule(layer).register_forward_hook(lambda *_: calls.append(None))
    with hook, suppress(Exception):  # the layers after ours may need more than a picture
        network.features(pixels)
    return len(calls)


@torch.inference_mode()
def weights_used(model: nn.Module, run: Callable[[], Any]) -> list[Tensor]:
    """The weights and buffers that `run` computes with, in the order of their first use."""
    unused, used = {id(tensor): tensor for tensor in model.state_dict(keep_vars=True).values()}, list[Tensor]()

    class Watching(TorchFunctionMode):
        def __torch_function__(self, function: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = function(*args, **kwargs or {})
            if isinstance(main_output(result), Tensor):  # a look at a weight's type or shape is no use of it
                for given in (*args, *(kwargs or {}).values()):
                    parts = given if isinstance(given, list | tuple) else [given]
                    used.extend(unused.pop(id(part)) for part in parts if id(part) in unused)
            return result

    with Watching():
        run()
    return used
