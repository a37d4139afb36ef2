"""List the pictures in a folder as people really have it."""

import hashlib
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from asae.errors import InputError
from asae.images.archives import is_tar, members, open_file
from asae.images.label_table import tables_in
from asae.runtime.files import OWNER_FILE, digest

# Formats that cannot be decoded are listed too, so that they are reported and not lost in silence.
_PICTURE_SUFFIX = re.compile(
    r"\.(jpe?g|jpe|jfif|mpo|a?png|webp|tiff?|bmp|dib|gif|avif|hei[cf]|hif|jp2|j2k|jxl|p[bgpn]m|psd|svg|ico|tga"
    r"|exr|hdr|dcm|eps|raw|dng|cr[23]|nef|arw|orf|raf|rw2)",
    re.IGNORECASE,
)
_PACKED = {
    (".parquet", ".arrow"): "a table, as the Hugging Face hub keeps image sets. Open it with `datasets.load_dataset`, "
    "and save each picture in a folder named after its class",
    (".tar", ".tar.gz", ".tgz"): "a tar within a tar. Unpack the outer one, and give the folder of the inner ones",
    (".zip", ".7z", ".rar"): "an archive. Unpack it",
}
_PICTURE_START = re.compile(rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|....ftyp(hei|avif)", re.S)


def list_images(folder: Path) -> list[str]:
    """Relative paths of all pictures below `folder`, in the same order on every system.

    Tars are read only where there is no loose picture, since beside those they are usually their source.
    """
    if not (folder.is_dir() or is_tar(folder)):
        refuse_packed(folder, [folder.name] * folder.exists())
        problem = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {problem}. Check the path, or name the folder that holds the images.")
    found = list(_loose(folder)) or list(_in_tars(folder))
    if not found:
        files = list(_walk(folder, frozenset())) if folder.is_dir() else [folder]
        refuse_packed(folder, [name for file in files for name in (members(file) if is_tar(file) else [file.name])])
        raise InputError(f"No images in {folder}. JPEG, PNG, WebP, TIFF, BMP and GIF are read, at any depth.")
    paths = [path.relative_to(folder).as_posix() for path in found]
    return sorted(paths, key=lambda path: (unicodedata.normalize("NFC", path), path))


def refuse_packed(folder: Path, names: Iterable[str]) -> None:
    """Say what to do with pictures that lie in a kind of file that cannot be read."""
    for name in names:
        for suffixes, advice in _PACKED.items():
            if name.lower().endswith(suffixes):
                raise InputError(f"No images can be read from {folder}: {name} is {advice}.")


def has_loose_images(folder: Path) -> bool:
    return any(_loose(folder))


def tars_in(folder: Path) -> list[Path]:
    return [path for path in _walk(folder, frozenset()) if is_tar(path)] if folder.is_dir() else []


def has_images(folder: Path) -> bool:
    """A tar counts without being opened."""
    return has_loose_images(folder) or bool(tars_in(folder))


def folder_digest(folder: Path) -> str:
    """Changes when a picture or its label is added, removed, renamed or edited."""
    return digest({path: content_digest(folder / path) for path in source_files(folder)})


def source_files(folder: Path) -> list[str]:
    """The files on disk that a folder's pictures and labels are read from."""
    if has_loose_images(folder) or not (tars := tars_in(folder)):
        paths = list_images(folder)
    else:
        paths = [tar.relative_to(folder).as_posix() for tar in tars]
    return [*paths, *tables_in(folder, paths)]


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def _loose(folder: Path) -> Iterator[Path]:
    files = _walk(folder, frozenset()) if folder.is_dir() else ()
    return (path for path in files if _PICTURE_SUFFIX.fullmatch(path.suffix) or _starts_like_picture(path))


def _in_tars(folder: Path) -> Iterator[Path]:
    for tar in tars_in(folder) if folder.is_dir() else [folder]:
        for name in members(tar):
            if _PICTURE_SUFFIX.fullmatch(Path(name).suffix) and not any(map(_is_litter, name.split("/"))):
                yield tar / name


def _walk(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    real = folder.resolve()
    if real in ancestors:  # a symlink loop
        return
    for entry in folder.iterdir():
        if _is_litter(entry.name):
            continue
        if entry.is_dir():
            # Our own outputs may sit inside the image folder, and the explorer's hold thumbnails.
            if not (entry / OWNER_FILE).exists():
                yield from _walk(entry, ancestors | {real})
        else:
            yield entry


def _starts_like_picture(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return bool(_PICTURE_START.match(file.read(16)))
    except PermissionError:
        return False


def content_digest(path: Path) -> str:
    """Identifies a picture by its bytes: sizes and dates survive an edit too often."""
    try:
        with open_file(path) as file:
            return hashlib.file_digest(cast(io.BytesIO, file), "sha256").hexdigest()[:16]
    except FileNotFoundError:
        return "missing"
    except PermissionError:
        return "forbidden"


def split_images(n_images: int, held_out: float, seed: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Indices of the training and held-out images. Splitting by image keeps an image's tokens together."""
    if n_images < 2:
        raise InputError(f"{n_images} image is too few: one is needed to train on and one to hold out.")
    n_held_out = int(np.clip(round(n_images * held_out), 1, n_images - 1))
    order = np.random.default_rng(seed).permutation(n_images)
    return np.sort(order[n_held_out:]), np.sort(order[:n_held_out])


def split_by_class(labels: Sequence[str], held_out: float, seed: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """`split_images`, with each class giving its share of the held-out images as nearly as whole numbers allow."""
    n_held_out = len(split_images(len(labels), held_out, seed)[1])
    rng, classes = np.random.default_rng(seed), np.unique(labels, return_inverse=True)[1]
    # Each class is spread at even steps over one line, which is then cut.
    order = np.lexsort((rng.random(len(labels)), classes))
    sizes = np.bincount(classes)
    ranks = np.arange(len(labels)) - np.repeat(sizes.cumsum() - sizes, sizes)
    order = order[np.lexsort((rng.random(len(labels)), (ranks + 0.5) / np.repeat(sizes, sizes)))]
    return np.sort(order[n_held_out:]), np.sort(order[:n_held_out])
