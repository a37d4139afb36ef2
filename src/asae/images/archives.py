"""Pictures in tar shards. A member is named as if its tar were a folder: `shard-000.tar/0001.jpg`."""

import io
import tarfile
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO

from asae.errors import InputError

_COMPRESSED = (".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")


def is_tar(path: Path) -> bool:
    return path.name.lower().endswith((".tar", *_COMPRESSED)) and path.is_file()


def members(tar: Path) -> dict[str, tuple[int, int]]:
    """Each file's offset and size."""
    if tar.name.lower().endswith(_COMPRESSED):
        raise InputError(
            f"{tar} is compressed, so its pictures cannot be read one by one. Unpack it, or make it a .tar."
        )
    status = tar.stat()
    return _index(tar.absolute(), (status.st_size, status.st_ctime_ns))


@cache
def _index(tar: Path, _version: tuple[int, int]) -> dict[str, tuple[int, int]]:
    places: dict[str, tuple[int, int]] = {}
    try:
        with tarfile.open(tar, "r:") as archive:
            for member in archive:
                if member.isfile():
                    places[_inside(member.name)] = member.offset_data, member.size
                elif member.islnk() and (target := places.get(_inside(member.linkname))):
                    places[_inside(member.name)] = target
            # tarfile takes a damaged or absent header for the end, where an intact archive has a block of zeros.
            with tar.open("rb") as file:
                file.seek(archive.offset)
                if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                    raise tarfile.ReadError("it has no proper end")
    except tarfile.TarError as error:
        raise InputError(f"{tar} is truncated, damaged or not a plain tar ({error}). Copy it again.") from None
    return places


def _inside(name: str) -> str:
    """A member's name must never lead out of its tar."""
    return "/".join(part for part in PurePosixPath(name).parts if part.strip("/") and part != "..")


def _locate(path: Path) -> tuple[Path, int, int] | None:
    """A member's tar, offset and size."""
    tar = next(filter(is_tar, path.parents), None)
    place = tar and members(tar).get(path.relative_to(tar).as_posix())
    return (tar, *place) if tar and place else None


def exists(path: Path) -> bool:
    return path.is_file() or _locate(path) is not None


def open_file(path: Path) -> IO[bytes]:
    """A file, or a member of a tar. Raises FileNotFoundError for anything else."""
    if path.is_file():
        return path.open("rb")
    if (found := _locate(path)) is None:
        raise FileNotFoundError(path)
    tar, offset, size = found
    with tar.open("rb") as file:
        file.seek(offset)
        return io.BytesIO(file.read(size))
