"""List the pictures in a folder as people really have it."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asae.errors import InputError
from asae.images.labels import UNLABELLED as UNLABELLED
from asae.images.labels import class_names as class_names
from asae.runtime.files import OWNER_FILE, digest, file_sha256
from asae.runtime.files import readable as readable

# Formats that cannot be decoded are listed too, so that they are reported and not lost in silence.
_PICTURE_SUFFIX = re.compile(
    r"\.(jpe?g|jpe|jfif|mpo|a?png|webp|tiff?|bmp|dib|gif|avif|hei[cf]|hif|jp2|j2k|jxl|p[bgpn]m|psd|svg|ico|tga"
    r"|exr|hdr|dcm|eps|raw|dng|cr[23]|nef|arw|orf|raf|rw2)",
    re.IGNORECASE,
)
_PICTURE_START = re.compile(rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|....ftyp(hei|avif)", re.S)


def list_images(folder: Path) -> list[str]:
    """Relative paths of all pictures below `folder`, in the same order on every system."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name the folder that holds the images.")
    paths = [path.relative_to(folder).as_posix() for path in _walk(folder, frozenset())]
    if not paths:
        raise InputError(f"No images in {folder}. JPEG, PNG, WebP, TIFF, BMP and GIF are read, at any depth.")
    return sorted(paths, key=lambda path: (unicodedata.normalize("NFC", path), path))


def has_images(folder: Path) -> bool:
    return folder.is_dir() and any(_walk(folder, frozenset()))


def has_linked_folders(folder: Path) -> bool:
    return any(Path(parent, name).is_symlink() for parent, names, _ in os.walk(folder) for name in names)


def folder_digest(folder: Path) -> str:
    """Changes when a picture is added, removed, renamed or edited."""
    return digest({path: content_digest(folder / path) for path in list_images(folder)})


def _walk(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    real = folder.resolve()
    if real in ancestors:  # a symlink loop
        return
    for entry in folder.iterdir():
        if entry.name.startswith(".") or entry.name in ("__MACOSX", "@eaDir"):
            continue
        if entry.is_dir():
            # Our own outputs may sit inside the image folder, and the explorer's hold thumbnails.
            if not (entry / OWNER_FILE).exists():
                yield from _walk(entry, ancestors | {real})
        elif _PICTURE_SUFFIX.fullmatch(entry.suffix) or _starts_like_picture(entry):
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
        return file_sha256(path)[:16] if path.is_file() else "missing"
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
