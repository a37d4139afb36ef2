"""Writes that survive a crash, and folders that are never taken from their owner."""

import errno
import hashlib
import json
import os
import secrets
import shutil
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from asae.errors import InputError

PathLike = str | os.PathLike[str]
OWNER_FILE, LOCK_FILE = ".asae", ".asae.lock"
_DESKTOP_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


@contextmanager
def atomic_file(path: Path, *, contested: bool = False) -> Iterator[IO[bytes]]:
    """Write `path` whole or not at all; the previous version stays until the new one is on disk.

    A `contested` file may have other writers at the same moment. The last to finish wins.
    """
    partial = private_name(path) if contested else path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(
                error.errno,
                f"No disk space left to write {path}. Finished work is kept: "
                "free some space and run the same command again",
            ) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def private_name(path: Path) -> Path:
    """A place beside `path` that no other process will choose."""
    return path.with_name(f".{path.name}.{secrets.token_hex(8)}.partial")


def write_bytes(path: Path, content: bytes, *, contested: bool = False) -> None:
    with atomic_file(path, contested=contested) as file:
        file.write(content)


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, (json.dumps(content, indent=1) + "\n").encode())


def read_json(path: Path) -> Any:
    """For a file of ours that can be made again: None if it is absent or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def read_versioned_json(path: Path, kind: str, newest_version: int) -> dict[str, Any]:
    """Read the JSON file that describes a stored `kind`, and refuse formats from a later release."""
    if not path.parent.exists():
        raise InputError(f"{path.parent} does not exist, so it is not a finished {kind}.")
    if not path.is_file():
        advice = " The command that began it will finish it." if kind_of(path.parent) == kind else ""
        raise InputError(f"{path.parent} is not a finished {kind}: it has no {path.name}.{advice}")
    try:
        content = json.loads(path.read_bytes())
        too_new = content["format_version"] > newest_version
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged or does not describe a {kind} ({error!r}).") from None
    if too_new:
        raise InputError(
            f"{path} has format version {content['format_version']}, and this release reads up to "
            f"{newest_version}. Upgrade archetypal-sae."
        )
    return content


def kind_of(folder: Path) -> str | None:
    """What we keep in a folder, if it is one of ours."""
    owner = folder / OWNER_FILE
    return owner.read_bytes().decode(errors="replace").strip() if owner.is_file() else None


def check_folder(folder: Path, kind: str) -> None:
    """Refuse an output folder unless it is new, empty, or already holds our own `kind`."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder} is a file; the {kind} needs a folder.")
    names = sorted({entry.name for entry in folder.iterdir()} - _DESKTOP_LITTER - {OWNER_FILE + ".partial", LOCK_FILE})
    if names and kind_of(folder) != kind:
        raise InputError(
            f"{folder} already holds other files (such as {names[-1]}), so the {kind} was not written. "
            "Choose a new or empty folder."
        )


def claim_folder(folder: Path, kind: str) -> None:
    check_folder(folder, kind)
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / OWNER_FILE).exists():
        write_bytes(folder / OWNER_FILE, f"{kind}\n".encode())


def require_disk(folder: Path, n_bytes: int) -> None:
    free = shutil.disk_usage(folder).free
    if n_bytes > free:
        raise OSError(
            errno.ENOSPC,
            f"Not enough disk space in {folder}: {n_bytes / 1e6:,.0f} MB needed, {free / 1e6:,.0f} MB free. "
            "Free some space, or use another disk, fewer images or a smaller image size",
        )


def readable(name: str) -> str:
    """A file name as text: accents composed, and bytes that aren't UTF-8 replaced."""
    return unicodedata.normalize("NFC", name.encode(errors="surrogateescape").decode(errors="replace"))


def digest(*parts: Any) -> str:
    """A short identity for JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
