"""Open a .npy, .npz, .safetensors, .pt or HDF5 file as named arrays, mapped and not read where the format allows."""

import pickle
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import h5py
import numpy as np
import safetensors
import torch
from numpy.lib import format as npy
from numpy.typing import NDArray
from torch import Tensor

from asae.errors import InputError

SUFFIXES = (".npy", ".npz", ".safetensors", ".pt", ".pth", ".h5", ".hdf5")
Array: TypeAlias = NDArray[Any] | Tensor | h5py.Dataset  # a dataset is read a slice at a time
_SEVERAL_SAVES = "holds more than one array, as if several were saved into it in turn. Save each in a file of its own."
_DAMAGE = (
    ValueError,
    EOFError,
    RuntimeError,
    KeyError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
    safetensors.SafetensorError,
)


class _Entry(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Array]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put in plain words whatever is wrong with the file."""
    try:
        yield
    except InputError:
        raise
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds more than plain tensors, and opening it could run code. "
            "Save only tensors, or a dict of them, with torch.save's default pickle_protocol."
        ) from None
    except (*_DAMAGE, OSError) as error:
        # HDF5 reports damage as an OSError with no number. The machine's faults have one, and keep their own words.
        if getattr(error, "errno", None) or "Cannot allocate memory" in str(error):
            raise OSError(f"Could not read {path}: {error}") from None
        checksum = ": its checksum does not match" * ("CRC" in str(error))
        raise InputError(
            f"{path} is not an intact .npy, .npz, .safetensors, .pt or HDF5 file{checksum}. "
            "Give that, a store or an image folder."
        ) from None


def read_array(path: Path, name: str | None = None, *, verify: bool = True) -> Array:
    """The file's only array, or the one of that name. The format is told by the content."""
    with reading(path):
        entries = _entries(path, verify)
        array = entries[_chosen(path, entries, name)].read()
    if str(array.dtype).endswith(("int16", "i2", "u2", "V2")):
        raise InputError(
            f"{path} holds {array.dtype} values, which may be whole numbers or the bits of bfloat16. Save them as "
            "floats: bits become those with torch.from_numpy(array.view('int16')).view(torch.bfloat16).float()."
        )
    if isinstance(array, Tensor):
        is_real = array.layout == torch.strided and not (array.is_complex() or array.is_quantized)
    else:
        is_real = array.dtype.kind in "fiu"
    if not is_real:
        raise InputError(f"{path} holds {array.dtype} values, and activations are a dense array of real numbers.")
    return array


def _chosen(path: Path, entries: dict[str, _Entry], name: str | None) -> str:
    if name in entries or (len(entries) == 1 and (name is None or "" in entries)):
        return name if name in entries else next(iter(entries))
    if not entries:
        raise InputError(f"{path} holds no tensors.")
    listed = ", ".join(f"{key!r} {entry.shape}" for key, entry in list(entries.items())[:40])
    problem = f"{len(entries)} tensors" if name is None else f"no tensor {name!r}"
    raise InputError(f"{path} holds {problem}. Choose with --tensor from: {listed}{', …' * (len(entries) > 40)}")


def _entries(path: Path, verify: bool) -> dict[str, _Entry]:
    with path.open("rb") as file:
        start = file.read(12)
    if start.startswith(npy.MAGIC_PREFIX):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        if path.stat().st_size > array.offset + array.nbytes:
            raise InputError(f"{path} {_SEVERAL_SAVES}")
        return _held({"": array})
    if h5py.is_hdf5(path):
        return _hdf5_entries(path)
    if is_zip := start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            if min((info.header_offset for info in archive.infolist()), default=0):
                raise InputError(f"{path} {_SEVERAL_SAVES}")
            if verify:
                _check_crcs(archive)
            if all(name.endswith(".npy") for name in archive.namelist()):
                return {name.removesuffix(".npy"): _npz_entry(path, archive, name) for name in archive.namelist()}
    # A safetensors file starts with a length, which can look like a pickle's first byte, and then with JSON.
    if is_zip or (start.startswith(b"\x80") and start[8:9] != b"{"):
        return _held(dict(_tensors_in(torch.load(path, map_location="cpu", weights_only=True, mmap=is_zip))))
    opened = safetensors.safe_open(path, framework="pt")
    shapes = {name: tuple(opened.get_slice(name).get_shape()) for name in opened.keys()}  # noqa: SIM118
    return {name: _Entry(shape, partial(opened.get_tensor, name)) for name, shape in shapes.items()}


def _check_crcs(archive: zipfile.ZipFile) -> None:
    """Mapping a member passes its checksum by. zipfile compares it at the member's end; torch may leave it at 0."""
    for info in (info for info in archive.infolist() if info.CRC):
        with archive.open(info) as member:
            while member.read(1 << 18):
                pass


def _hdf5_entries(path: Path) -> dict[str, _Entry]:
    found: dict[str, Any] = {}
    h5py.File(path, locking=False).visititems(found.__setitem__)
    datasets = {name: item for name, item in found.items() if isinstance(item, h5py.Dataset) and item.shape}

    def read(item: h5py.Dataset) -> Array:
        # A type that NumPy lacks, such as bfloat16, is converted as it is read, so its bytes cannot be mapped.
        is_numpys = item.dtype.kind in "fiu" and item.id.get_type() == h5py.h5t.py_create(item.dtype)
        offset = item.id.get_offset() if is_numpys else None  # None unless it lies whole in the file
        return item if offset is None else np.memmap(path, item.dtype, "r", offset, item.shape)

    return {name: _Entry(item.shape, partial(read, item)) for name, item in datasets.items()}


def _held(arrays: Mapping[str, Array]) -> dict[str, _Entry]:
    return {name: _Entry(tuple(array.shape), partial(arrays.__getitem__, name)) for name, array in arrays.items()}


def _tensors_in(content: Any, name: str = "") -> Iterator[tuple[str, Tensor]]:
    if isinstance(content, Tensor):
        yield name, content
    elif isinstance(content, Mapping | list | tuple):
        for key, part in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _tensors_in(part, f"{name}.{key}" if name else str(key))


def _npz_entry(path: Path, archive: zipfile.ZipFile, name: str) -> _Entry:
    """NumPy never maps a member, though one that is not compressed lies whole in the file."""
    with archive.open(name) as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        (shape, is_fortran, dtype), header_bytes = read_header(member), member.tell()
    info = archive.getinfo(name)

    def read() -> Array:
        if info.compress_type != zipfile.ZIP_STORED or dtype.hasobject or 0 in shape:
            with np.load(path, allow_pickle=False) as members:
                return members[name]
        with path.open("rb") as file:
            file.seek(info.header_offset)
            first = info.header_offset + 30 + sum(struct.unpack("<26xHH", file.read(30)))  # past the local header
        return np.memmap(path, dtype, "r", first + header_bytes, shape, "F" if is_fortran else "C")

    return _Entry(shape, read)
