"""Scale concepts inside a running network, or run it on their reconstruction."""

import logging
import math
import operator
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import reduce
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from asae.activations.layers import main_output, with_main_output
from asae.dictionaries.estimator import DictionaryEstimator, check_is_model
from asae.errors import InputError
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.uses.callers import caller_of

# What acts on each layer now, outermost block first.
_CHAINS: WeakKeyDictionary[nn.Module, list["_Steering"]] = WeakKeyDictionary()
log = logging.getLogger("asae")


@contextmanager
def steer(
    model: DictionaryEstimator,
    layer: nn.Module,
    factors: Mapping[int, float | Tensor],
    *,
    channel_axis: int | None = None,
    leading_tokens: int | None = None,
) -> Iterator[None]:
    """Within the block, multiply some concepts' codes in `layer`'s output.

    Only the change is added, Σ (factor − 1) · code · atom, so what the SAE fails to reconstruct is kept.

    Parameters
    ----------
    model : a fitted model
    layer : the module whose output it was fitted on
        If that runs twice in a pass, a model that was fitted on a store steers the first call, which the store holds.
    factors : for each concept's id, its factor: 0 removes it. A factor may be a tensor that requires a gradient.
    channel_axis : by default the axis that is as long as the model is wide
        Of several such axes, the one that the model recorded, or else the one that it reconstructs best.
    leading_tokens : how many tokens at the start of a sequence pass untouched
        By default the backbone's CLS and register tokens. For a model that was fitted on an array, none.
    """
    with _acting_on(layer, _Steering(model, factors, channel_axis, leading_tokens)):
        yield


@contextmanager
def splice(
    model: DictionaryEstimator, layer: nn.Module, *, channel_axis: int | None = None, leading_tokens: int | None = None
) -> Iterator[None]:
    """Within the block, replace `layer`'s output by the model's reconstruction of it. The options are `steer`'s.

    Tokens that the model does not describe pass untouched. A model of the mean token moves every patch alike.
    """
    with _acting_on(layer, _Splicing(model, {}, channel_axis, leading_tokens)):
        yield


@contextmanager
def _acting_on(layer: Any, steering: "_Steering") -> Iterator[None]:
    """Before the layer's other hooks, which may record its output for the rest of the network, as transformers' do."""
    if not isinstance(layer, nn.Module) or isinstance(layer, torch.jit.ScriptModule):
        raise InputError(
            f"layer={layer!r} must be a plain module of the network, such as network.get_submodule('layer3')."
        )
    chain = _CHAINS.setdefault(layer, [])

    def hook(module: nn.Module, inputs: Any, output: Any) -> Any:
        return reduce(lambda changed, one: one(module, inputs, changed), chain, output)

    with ExitStack() as stack:
        # Code that was compiled earlier would pass a new hook by.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        if not chain:
            stack.enter_context(layer.register_forward_hook(hook, prepend=True))
        chain.append(steering)
        stack.callback(chain.remove, steering)
        yield
    if not steering.has_run:
        raise InputError(
            "The layer was never called within the block, so nothing was changed. Is it of the network that ran?"
        )


class _Steering:
    @ordinary_arithmetic
    def __init__(
        self, model: Any, factors: Mapping[int, float | Tensor], channel_axis: int | None, leading: int | None
    ) -> None:
        check_is_model(model)
        self.sae = model.to_module().requires_grad_(False)
        for concept, factor in factors.items():
            if not _is_finite(factor):
                raise InputError(f"The factor of concept {concept} must be one finite number, not {factor!r}.")
        self.concepts = [concept_id(concept, len(model.components_)) for concept in factors]
        self.factors = list(factors.values())
        if len(set(self.concepts)) < len(self.concepts):
            raise InputError(f"A concept is given twice, in {self.concepts}.")
        self.width, self.origin = model.n_features_in_, model.origin_ or {}
        self.channel_axis, self.leading = channel_axis, leading
        self.layer_name = self.origin.get("layer") or self.origin.get("layout", {}).get("module")
        self.may_repeat = self.origin.get("layout", {}).get("calls") != 1
        self.last, self.has_warned, self.has_run = threading.local(), False, False

    @ordinary_arithmetic
    def __call__(self, module: nn.Module, _inputs: Any, output: Any) -> Any:
        self.has_run = True
        if not isinstance(raw := main_output(output), Tensor):
            raise InputError(f"The layer gives a {type(raw).__name__}, and no activations to steer.")
        caller = caller_of(module, self.layer_name) if self.layer_name else None
        if caller and caller.is_wanted and self.may_repeat:
            if caller.forward_pass is getattr(self.last, "forward_pass", None):
                return output  # extraction reads a module's first call, and `explain` acts on that
            self.last.forward_pass = caller.forward_pass
        self.sae.to(raw.device)
        axes = self._axes(raw)
        if caller and not caller.is_wanted and not self.has_warned:
            self.has_warned = True
            log.warning("This steers layer %s, and the model was fitted on layer %s.", caller.name, self.layer_name)
        if self._changes_nothing():
            return output
        change = torch.zeros_like(raw)
        tokens = self._modelled(raw.permute(axes)).float()
        if self.origin.get("tokens") == "pooled" and tokens.ndim > 2:
            tokens = tokens.mean(dim=tuple(range(1, tokens.ndim - 1)), keepdim=True)
        self._modelled(change.permute(axes)).copy_(self._change(tokens))
        return with_main_output(output, raw + change)

    def _changes_nothing(self) -> bool:
        return not self.concepts

    def _change(self, tokens: Tensor) -> Tensor:
        factors = torch.stack([torch.as_tensor(factor).to(tokens).reshape(()) for factor in self.factors])
        codes = self.sae.encode(tokens)[..., self.concepts]
        return (codes * (factors - 1)) @ (self.sae.components[self.concepts] * self.sae.scale)

    def _axes(self, raw: Tensor) -> list[int]:
        """The order that puts pictures first and channels last."""
        recorded = self.origin.get("layout", {}).get("axes", [])
        fitting = [axis for axis in range(1, raw.ndim) if raw.shape[axis] == self.width]
        if self.channel_axis is not None:
            fitting = [axis for axis in fitting if self.channel_axis in (axis, axis - raw.ndim)]
        elif len(recorded) == raw.ndim and recorded[-1] in fitting:
            return recorded
        if not fitting:
            where = "no axis" if self.channel_axis is None else f"no axis {self.channel_axis}"
            raise InputError(
                f"The layer gives shape {tuple(raw.shape)}, with {where} of the model's {self.width} features. "
                f"The model was fitted on {self._source()}."
            )
        orders = [[*(other for other in range(raw.ndim) if other != axis), axis] for axis in fitting]
        return orders[0] if len(orders) == 1 else min(orders, key=lambda order: self._misfit(raw.permute(order)))

    def _source(self) -> str:
        return f"layer {self.origin['layer'] or 'last'} of {self.origin['backbone']}" if self.origin else "an array"

    @torch.no_grad()
    def _misfit(self, ordered: Tensor) -> float:
        tokens = ordered[:1].float()
        return float(((self.sae(tokens) - tokens) / self.sae.scale).square().mean())

    def _modelled(self, ordered: Tensor) -> Tensor:
        """A view of the tokens that the model knows."""
        if ordered.ndim != 3:
            return ordered
        if self.origin.get("tokens") == "cls":
            return ordered[:, :1]
        count, layout = ordered.shape[1], self.origin.get("layout")
        before, after = (layout["before"], layout["after"]) if layout else (0, 0)
        if self.origin and not layout:  # files from version 0.1 had their extra tokens before a square grid
            before = count - math.isqrt(count) ** 2
        before = before if self.leading is None else self.leading
        if not 0 <= before < count - after:
            raise InputError(f"The layer gives {count} tokens, so {before} leading ones cannot be passed over.")
        return ordered[:, before : count - after]


class _Splicing(_Steering):
    def _changes_nothing(self) -> bool:
        return False

    def _change(self, tokens: Tensor) -> Tensor:
        return self.sae(tokens) - tokens


def concept_id(concept: Any, n_concepts: int) -> int:
    """Any integer will do, as `argmax` gives it too."""
    with suppress(TypeError):
        if 0 <= (index := operator.index(concept)) < n_concepts:
            return index
    raise InputError(f"There is no concept {concept!r}: the ids are 0 to {n_concepts - 1}.")


def _is_finite(number: Any) -> bool:
    if isinstance(number, Tensor):
        return number.numel() == 1 and bool(number.isfinite())
    return isinstance(number, Real) and math.isfinite(number)
