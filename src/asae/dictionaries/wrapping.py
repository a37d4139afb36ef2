"""Anyone's PyTorch SAE, made to answer as one of our models does."""

import copy
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from asae.activations.tokens import Standardised
from asae.dictionaries.foreign import Foreign
from asae.dictionaries.module import Autoencoder
from asae.errors import InputError
from asae.runtime.arithmetic import ordinary_arithmetic

_TRIED_TOKENS, _ATOMS_AT_ONCE = 256, 1024


class WrappedModule(Autoencoder):
    """A frozen copy of the user's module. Its atoms are what `decode` adds for each code."""

    def __init__(self, module: Any, data: Standardised) -> None:
        module = copy.deepcopy(module).float().eval().requires_grad_(False)
        device = next(module.parameters(), torch.empty(0)).device
        mean, scale = (torch.tensor(part, device=device) for part in (data.mean, data.scale))
        raw = data.sample(_TRIED_TOKENS, seed=0).to(device) * scale + mean
        codes = _called(module, "encode", raw)
        origin, rebuilt = (_called(module, "decode", one, data.width) for one in (0 * codes[:1], codes))
        singles = torch.arange(codes.shape[1], device=device).split(_ATOMS_AT_ONCE)
        added = (
            torch.cat([module.decode(nn.functional.one_hot(ids, codes.shape[1]).float()) for ids in singles]) - origin
        )
        if not ((codes @ added + origin - rebuilt) / scale).norm() <= 1e-2 * ((rebuilt - origin) / scale).norm():
            raise InputError("The module's decode is not linear in its codes, or gives NaN, so it has no atoms.")
        super().__init__(mean, scale, added / scale)
        self.module = module

    def encode(self, raw: Tensor) -> Tensor:
        return self.module.encode(raw.float().reshape(-1, raw.shape[-1])).reshape(*raw.shape[:-1], -1)

    def decode(self, codes: Tensor) -> Tensor:
        return self.module.decode(codes.reshape(-1, codes.shape[-1])).reshape(*codes.shape[:-1], -1)

    # As `Foreign` calls an estimator, on standardised tokens.

    @torch.no_grad()
    def transform(self, x: NDArray[np.float32]) -> Tensor:
        return self.encode(self.mean.new_tensor(x) * self.scale + self.mean)

    @torch.no_grad()
    def inverse_transform(self, codes: NDArray[np.float32]) -> Tensor:
        return (self.decode(self.mean.new_tensor(codes)) - self.mean) / self.scale


def _called(module: Any, method: str, rows: Tensor, width: int | None = None) -> Tensor:
    try:
        result = getattr(module, method)(rows)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"The module's {method} fails on a tensor of shape {tuple(rows.shape)}: {error}") from None
    if not (isinstance(result, Tensor) and result.ndim == 2 and result.shape == (len(rows), width or result.shape[1])):
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
        raise InputError(f"The module's {method} must give one tensor of (tokens, {width or 'codes'}), and gave {got}.")
    return result


class Wrapped(Foreign):
    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"asae.wrap({self.estimator})"

    def to_module(self) -> WrappedModule:
        return copy.deepcopy(self.fitted)

    def fit(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("A wrapped module is trained and saved by your own code. Wrap it again afterwards.")

    save = fit


@ordinary_arithmetic
@torch.inference_mode(False)
def wrap(module: nn.Module, store: Any) -> Wrapped:
    """Make your own SAE a model for `reproducibility`, `evaluate`, `explain`, `survey`, `steer` and `splice`.

    Parameters
    ----------
    module : has `encode`, from (tokens, d) raw activations to (tokens, k) codes, and a linear `decode` back
        It is copied as it is now, in float32, and the copy runs in evaluation mode.
    store : the activations that it was trained on, as `fit` takes them
        They name the backbone and the layer, and give the standardised space in which atoms are compared.
    """
    if not (isinstance(module, nn.Module) and hasattr(module, "encode") and hasattr(module, "decode")):
        raise InputError(f"`wrap` needs an nn.Module with encode and decode methods, not a {type(module).__name__}.")
    model = Wrapped(type(module).__name__)
    tokens = model._tokens(store, fitting=True)
    model.fitted = fitted = WrappedModule(module, Standardised(tokens, torch.device("cpu")))
    tensors = {name: getattr(fitted, name).detach().cpu() for name in ("mean", "scale", "components")}
    model._adopt(tensors, {"top_k": None, "origin": tokens.origin})
    return model
