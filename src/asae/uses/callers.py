"""Where a layer sits in the network that is running it. A hook is given only the layer, so the call stack must tell."""

import inspect
from types import FrameType
from typing import NamedTuple

from torch import nn


class Caller(NamedTuple):
    forward_pass: FrameType  # the same object for every call of the layer within one pass
    name: str  # of the layer
    is_wanted: bool


def caller_of(layer: nn.Module, wanted: str) -> Caller | None:
    """The running module that holds `layer` under the name `wanted`, or else the outermost that holds it at all."""
    frames: dict[nn.Module, list[FrameType]] = {}
    frame = inspect.currentframe()
    while frame:
        if frame.f_code.co_varnames[:1] == ("self",) and isinstance(owner := frame.f_locals.get("self"), nn.Module):
            frames.setdefault(owner, []).append(frame)
        frame = frame.f_back
    found = None
    for owner, own in frames.items():
        names = [name for name, part in owner.named_modules(remove_duplicate=False) if name and part is layer]
        if names:
            # A method such as `generate` makes several passes.
            whole = next((frame for frame in own if frame.f_code.co_name == "forward"), own[0])
            if _same_output(owner, wanted, layer):
                return Caller(whole, wanted, True)
            # Only a part of the network may be running, or one with another wrapper than the extracted one.
            is_part = any(f".{a}".endswith(f".{b}") for name in names for a, b in ((wanted, name), (name, wanted)))
            found = Caller(found.forward_pass if found else whole, names[0], is_part)
    return found


def _same_output(owner: nn.Module, name: str, layer: nn.Module) -> bool:
    try:
        return _last_part(owner.get_submodule(name)) is _last_part(layer)
    except AttributeError:
        return False


def _last_part(module: nn.Module) -> nn.Module:
    return _last_part(module[-1]) if isinstance(module, nn.Sequential) and len(module) else module
