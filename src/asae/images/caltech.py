"""Our selection from Caltech 101 (Fei-Fei, Fergus and Perona, 2004): the first pictures of 99 of its classes."""

import http.client
import json
import shutil
import tarfile
import zlib
from pathlib import Path

from asae.errors import InputError
from asae.images.folder import list_images
from asae.runtime.files import digest, file_sha256

COUNT = 5173
PER_CLASS = 60
# For each class, a digest of the pictures behind the published results.
CHECKSUMS = Path(__file__).with_name("caltech.json")
_PLACES = (".", "101_ObjectCategories", "*/101_ObjectCategories", "caltech-101", "caltech101")


def published() -> dict[str, str]:
    return json.loads(CHECKSUMS.read_bytes())


def class_checksum(files: list[Path]) -> str:
    return digest([file_sha256(file) for file in files])


def find_classes(folder: Path) -> dict[str, Path]:
    """The class folders of a copy, however it was unpacked. Empty unless it has most of the classes."""
    names = {name.casefold(): name for name in published()}
    for place in _PLACES:
        entries = sorted(entry for entry in folder.glob(f"{place}/*") if entry.is_dir())
        found = {names[entry.name.casefold()]: entry for entry in entries if entry.name.casefold() in names}
        if len(found) > len(names) / 2:
            return found
    return {}


def download(folder: Path) -> Path:
    """The whole data set, through torchvision, which keeps a finished download."""
    from torchvision.datasets import Caltech101

    # torchvision takes any folder of classes for a whole one. It removes its archive last, so that marks a break.
    if (folder / "caltech101" / "caltech-101.zip").exists():
        shutil.rmtree(folder / "caltech101" / "101_ObjectCategories", ignore_errors=True)
    try:
        Caltech101(folder, download=True)
    except (OSError, RuntimeError, EOFError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"Could not download Caltech 101 ({error}). Get it from https://data.caltech.edu/records/mzrjq-6wc02, "
            "unpack the zip, and name its folder: make figures PROFILE=caltech IMAGES=<folder>"
        ) from None
    return folder


def unpack(archive: Path, folder: Path) -> Path:
    """The official zip holds the pictures in this inner archive. Its folder appears whole or not at all."""
    unpacked = folder / f"unpacked-{file_sha256(archive)[:16]}"
    if not unpacked.exists():
        shutil.rmtree(partial := unpacked.with_suffix(".partial"), ignore_errors=True)
        try:
            with tarfile.open(archive) as members:
                members.extractall(partial, filter="data")
        except (tarfile.TarError, EOFError, zlib.error) as error:
            raise InputError(f"{archive} is truncated or damaged ({error}). Download it again.") from None
        partial.rename(unpacked)
    return unpacked


def select(copy: Path, scratch: Path) -> dict[str, list[Path]]:
    """Each class's first pictures by name."""
    classes = find_classes(copy)
    # Classes that are missing beside the archive mean that it was never unpacked, or not to the end.
    archives = [file for place in _PLACES for file in copy.glob(f"{place}/101_ObjectCategories.tar*")]
    if archives and len(classes) < len(published()):
        classes = find_classes(unpack(archives[0], scratch))
    if not classes:
        raise InputError(
            f"{copy} is not Caltech 101. To study other pictures, set the profile's images.source: folder."
        )
    return {name: [place / path for path in list_images(place)[:PER_CLASS]] for name, place in classes.items()}


def unlike_the_published(chosen: dict[str, list[Path]]) -> list[str]:
    return [name for name, checksum in published().items() if class_checksum(chosen.get(name, [])) != checksum]
