"""A stand-in for a GPU: tensors that claim to be elsewhere, compute on the CPU, and record their operations."""

from contextlib import contextmanager
from functools import cache
from importlib.resources import files

import torch
import yaml
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
# A real accelerator also lets these mix its tensors with the CPU's.
CROSSING = {"copy_", "_to_copy", "index", "index_put_", "_index_put_impl_"}
# On a GPU these need a value from the device, or the size of their result, before the host can go on.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "bincount", "_unique2", "_linalg_check_errors", "equal"}


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, data):
        shape = {"strides": data.stride(), "storage_offset": data.storage_offset(), "dtype": data.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, data.shape, device=DEVICE, **shape)
        tensor.on_cpu = data
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *_, **__):
        raise AssertionError("used outside `pretend_accelerator`")


class Literals(TorchFunctionMode):
    """Torch drops a literal's data on its way to the meta device, so it goes through the CPU."""

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Elsewhere):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function is torch.tensor and kwargs.get("device") == DEVICE:
            return torch.tensor(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.dtypes, self.waits = set(), set(), []

    def __torch_dispatch__(self, operation, _types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        wrappers = {id(tensor.on_cpu): tensor for tensor in tensors if isinstance(tensor, Elsewhere)}
        if not wrappers and kwargs.get("device") != DEVICE:
            return operation(*args, **kwargs)
        name = operation.__name__.removesuffix(".default")
        left_behind = [tensor for tensor in tensors if not isinstance(tensor, Elsewhere) and tensor.ndim]
        assert not left_behind or name.split(".")[0] in CROSSING, f"{name} mixes two devices"
        self.operations.add(name)
        leaves = kwargs.get("device", DEVICE) != DEVICE
        is_masked = name.startswith(("index.", "index_put")) and any(tensor.dtype == torch.bool for tensor in tensors)
        self.waits += [name] if leaves or is_masked or name in WAITING else []
        plain_args, plain_kwargs = tree_map(lambda leaf: getattr(leaf, "on_cpu", leaf), (args, kwargs))
        result = operation(*plain_args, **plain_kwargs | ({"device": "cpu"} if "device" in kwargs else {}))

        def wrap(leaf):
            if leaves or not isinstance(leaf, torch.Tensor) or any(leaf is tensor for tensor in left_behind):
                return leaf
            self.dtypes.add(leaf.dtype)
            return wrappers[id(leaf)] if id(leaf) in wrappers else Elsewhere(leaf)

        return tree_map(wrap, result)


@contextmanager
def pretend_accelerator():
    with Literals(), Recorder() as recorder:
        yield recorder


@cache
def dispatch_table():
    """Torch's own list of which backend implements which operation. A Linux build registers nothing for MPS."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    return {entry["func"].split("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}


def has_kernel(name, backend):
    entry = dispatch_table()[name]
    keys = {key for listed in entry.get("dispatch", {}) for key in listed.replace(" ", "").split(",")}
    keys |= {"CUDA"} if "ufunc_inner_loop" in entry else set()
    if backend in keys or any(key.startswith("Composite") and "Nested" not in key for key in keys):
        return True
    return has_kernel(entry["structured_delegate"], backend) if "structured_delegate" in entry else not keys
