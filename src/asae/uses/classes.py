"""A backbone's own classifier: which class is meant, and how its score depends on a layer."""

from collections.abc import Sequence
from contextlib import ExitStack
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from asae.activations.backbone import Backbone
from asae.activations.layers import final_layer, main_output, with_main_output
from asae.errors import InputError


def class_index(wanted: int | str, names: Sequence[str]) -> int:
    """By index, by whole name, or by one of a name's synonyms, which commas divide."""
    text, known = _plain(str(wanted)), [_plain(name) for name in names]
    if isinstance(wanted, Integral) or (text.isdecimal() and text not in known):
        if not 0 <= int(wanted) < len(names):
            raise InputError(f"There is no class {wanted}: the classifier has 0 to {len(names) - 1}.")
        return int(wanted)
    synonyms = [[part.strip() for part in name.split(",")] for name in known]
    found = [index for index, name in enumerate(known) if name == text]
    found = found or [index for index, parts in enumerate(synonyms) if text == parts[0]]
    found = found or [index for index, parts in enumerate(synonyms) if text in parts]
    if len(found) == 1:
        return found[0]
    alike = get_close_matches(text, [parts[0] for parts in synonyms])
    near = found or [index for index, name in enumerate(known) if text in name or synonyms[index][0] in alike]
    options = "; ".join(f"{index} ({names[index]})" for index in near[:12] or range(min(len(names), 5)))
    raise InputError(f"{'Several classes are' if found else 'No class is'} called {wanted!r}. Give an index: {options}")


def _plain(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


def score_slopes(backbone: Backbone, pixels: Tensor, wanted: int | str | None) -> tuple[str, Tensor | None]:
    """The class's name, and its logit's gradient at the layer's output. That is None if the logit ignores it."""
    network, nudges = backbone.network, list[Tensor]()
    assert network.logits is not None

    def nudge(_module: Any, _inputs: Any, output: Any) -> Any:
        if nudges:  # extraction reads a module's first call
            return output
        nudges.append(torch.zeros_like(main_output(output), requires_grad=True))
        return with_main_output(output, main_output(output) + nudges[0])

    layer = backbone.layer or final_layer(network, pixels)
    with torch.enable_grad(), ExitStack() as hooks:
        if layer is not None:
            hooks.enter_context(network.model.get_submodule(layer).register_forward_hook(nudge, prepend=True))
        logits = network.logits(pixels)[0]
        names = network.class_names()
        names = names if len(names) == len(logits) else [f"class {index}" for index in range(len(logits))]
        index = int(logits.argmax()) if wanted is None else class_index(wanted, names)
        if not (logits.requires_grad and logits.isfinite().all()):
            return names[index], None
        return names[index], torch.autograd.grad(logits[index], nudges, allow_unused=True)[0]
