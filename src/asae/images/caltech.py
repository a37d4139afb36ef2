"""Our selection from Caltech 101 (Fei-Fei, Fergus and Perona, 2004): the first pictures of 99 of its classes."""

import http.client
import json
import shutil
import tarfile
import zlib
from pathlib import Path

from asae.errors import InputError
from asae.images.folder import list_images
from asae.runtime.files import claim_folder, digest, file_sha256, write_bytes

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


def select(classes: dict[str, Path], out: Path) -> list[str]:
    """Copy the selection to `out`. Returns the classes whose pictures are missing, or are not the published ones."""
    chosen = {name: [place / path for path in list_images(place)[:PER_CLASS]] for name, place in classes.items()}
    copies = {out / name / file.relative_to(classes[name]): file for name, files in chosen.items() for file in files}
    if any(file.resolve().is_relative_to(out.resolve()) for file in copies.values()):
        raise InputError(f"{out} is where the selection is written. Name a copy that lies elsewhere.")
    claim_folder(out, "Caltech 101 selection")
    for earlier in [file for file in out.glob("*/**/*") if file.is_file() and file not in copies]:
        earlier.unlink()
    for copy, file in copies.items():
        if not (copy.exists() and copy.read_bytes() == file.read_bytes()):
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(copy, file.read_bytes())
    return [name for name, checksum in published().items() if class_checksum(chosen.get(name, [])) != checksum]


def prepare(copy: Path | None, out: Path, downloads: Path) -> tuple[Path, str | None]:
    """The folder to study, and a notice if its pictures are not the published ones."""
    source = copy or download(downloads)
    classes = find_classes(source)
    # Classes that are missing beside the archive mean that it was never unpacked, or not to the end.
    archives = [file for place in _PLACES for file in source.glob(f"{place}/101_ObjectCategories.tar*")]
    if archives and len(classes) < len(published()):
        classes = find_classes(unpack(archives[0], downloads))
    if not classes:
        return source, "The named folder is not Caltech 101, so all of its pictures are used."
    if not (different := select(classes, out)):
        return out, None
    return out, (
        f"In {len(different)} of {len(published())} classes, such as {', '.join(different[:3])}, the pictures are "
        "missing or differ from those behind the published results. Yours may differ too."
    )
