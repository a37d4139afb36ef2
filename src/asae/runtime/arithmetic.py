"""Shield our computations from the caller's autocast, precision of products, default type and default device."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


@contextmanager
def _torch_defaults() -> Iterator[None]:
    with ExitStack() as stack:
        for kind in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if (theirs := torch.get_default_dtype()) != torch.float32:
            torch.set_default_dtype(torch.float32)
            stack.callback(torch.set_default_dtype, theirs)
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        # Unless told not to, a GPU's float32 convolutions keep 10 bits of their inputs. The newer flag can always be
        # read, but setting it would break networks that read the older one.
        if cast(Any, torch.backends.cudnn).conv.fp32_precision == "tf32":
            torch.backends.cudnn.allow_tf32 = False
            stack.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
        products = cast(Any, [torch.backends.cuda, torch.backends.mkldnn])
        if {"tf32", "bf16"} & {backend.matmul.fp32_precision for backend in products}:
            for backend in products:
                stack.callback(setattr, backend.matmul, "fp32_precision", backend.matmul.fp32_precision)
            with suppress(RuntimeError):  # the caller set only the newer flags
                stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        yield


def ordinary_arithmetic(function: Function) -> Function:
    """Run `function` under torch's own defaults. A generator hands the caller's back at each `yield`."""
    if not inspect.isgeneratorfunction(function):
        return cast(Function, _torch_defaults()(function))

    @wraps(function)
    def generate(*arguments: Any, **options: Any) -> Iterator[Any]:
        items, advance, end = function(*arguments, **options), _torch_defaults()(next), object()
        while (item := advance(items, end)) is not end:
            yield item

    return cast(Function, generate)
