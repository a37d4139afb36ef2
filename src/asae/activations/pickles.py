"""Open a torch file without running its code."""

import pickle
import zipfile
from collections import OrderedDict
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import torch

_REBUILDERS = ("_rebuild_tensor_v2", "_rebuild_tensor_v3", "_rebuild_parameter")
_NEWER_PROTOCOLS = (b"\x80\x03", b"\x80\x04", b"\x80\x05")


class NotATensorError(Exception):
    """The pickle names something else, which could run code."""


class _TensorsOnly(pickle.Unpickler):
    """Torch resolves the storage classes itself. Nothing else that is named here can do more than build a tensor."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        is_value = module == "torch" and (name == "Size" or isinstance(vars(torch).get(name), torch.dtype))
        if is_value or (module == "torch._utils" and name in _REBUILDERS):
            return super().find_class(module, name)
        raise NotATensorError(f"{module}.{name}")


def _load(file: IO[bytes], **options: Any) -> Any:
    return _TensorsOnly(file, **options).load()


def load_torch_file(path: Path, *, is_zip: bool) -> Any:
    """`weights_only` knows pickle protocol 2 alone, so later ones get an unpickler that is as strict."""
    if is_zip:
        with zipfile.ZipFile(path) as archive:
            names = {name.partition("/")[2]: name for name in archive.namelist()}
            if "constants.pkl" in names:
                raise NotATensorError("TorchScript")
            with archive.open(names["data.pkl"]) as file:
                start = file.read(2)
    else:
        with path.open("rb") as file:
            start = file.read(2)
    if start not in _NEWER_PROTOCOLS:
        try:
            return torch.load(path, map_location="cpu", weights_only=True, mmap=is_zip)
        except pickle.UnpicklingError as error:
            raise NotATensorError from error
    strict = SimpleNamespace(__name__="pickle", Unpickler=_TensorsOnly, load=_load)
    return torch.load(path, map_location="cpu", weights_only=False, pickle_module=strict, mmap=is_zip)
