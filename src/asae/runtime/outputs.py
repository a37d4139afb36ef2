"""Keep two commands out of one output folder, and keep what an earlier command left there."""

import filecmp
import logging
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.files import LOCK_FILE, OWNER_FILE, check_folder, claim_folder, digest

EARLIER = "earlier"
log = logging.getLogger("asae")


@contextmanager
def sole_writer(folder: Path, kind: str) -> Iterator[None]:
    """Claim a folder until the block ends, or this process does. A new folder that stays empty is removed."""
    check_folder(folder, kind)
    distributed.barrier()  # every rank has looked before the leader writes
    if not distributed.is_leader():
        distributed.barrier()
        yield
        return
    was_ours, existed = (folder / OWNER_FILE).exists(), folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / LOCK_FILE).acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another command is writing to {folder}. Wait for it, or choose another folder.") from None
    try:
        with held:
            claim_folder(folder, kind)
            distributed.barrier()
            yield
    finally:
        if not was_ours and all(path.is_dir() or path.name in (OWNER_FILE, LOCK_FILE) for path in folder.rglob("*")):
            for name in (OWNER_FILE, LOCK_FILE):
                (folder / name).unlink(missing_ok=True)
            if not existed:
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def replacing(folder: Path, ours: Sequence[str], *, read: Collection[str] = ()) -> Iterator[Path]:
    """Every writer's rule: what it would replace, and did not itself just `read`, moves to `earlier/`.

    The block writes the new output into the folder that it is given. That then takes the place of the files in
    `folder` that match the patterns `ours`. If one of those would be lost, all are kept together.
    The first pattern names the file that makes an output whole, so a kill never leaves a mixture of two.
    """
    new = folder / f".{digest(ours[0])}.partial"
    shutil.rmtree(new, ignore_errors=True)  # from a killed run
    new.mkdir(parents=True)
    try:
        yield new
        old, written = _files(folder, ours), _files(new, [ours[0], "**/*"])
        if not all(name.as_posix() in read or _same(folder / name, new / name) for name in old):
            set_aside(folder, old)
            _remove(folder, old)
        for name in reversed(written):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).replace(folder / name)
        _remove(folder, set(old) - set(written))
    finally:
        shutil.rmtree(new, ignore_errors=True)


def _files(folder: Path, patterns: Iterable[str]) -> list[Path]:
    found = (path for pattern in patterns for path in folder.glob(pattern) if path.is_file())
    return list(dict.fromkeys(path.relative_to(folder) for path in found))


def _remove(folder: Path, names: Iterable[Path]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)
        with suppress(OSError):  # a folder holds something else
            for parent in name.parents[:-1]:
                (folder / parent).rmdir()


def _same(old: Path, new: Path) -> bool:
    return new.is_file() and filecmp.cmp(old, new, shallow=False)


def set_aside(folder: Path, names: Iterable[Path]) -> Path:
    """Give some of a folder's files a second home in a new `earlier/<n>`, which appears whole or not at all."""
    partial = folder / EARLIER / ".partial"
    shutil.rmtree(partial, ignore_errors=True)
    for name in {*names, *_files(folder, [OWNER_FILE])}:
        (partial / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(folder / name, partial / name)  # a store may fill half of the disk
        except OSError:  # some file systems have no links
            shutil.copy2(folder / name, partial / name)
    (partial / OWNER_FILE).touch()  # so that no extraction takes what is here for its images
    place = partial.rename(next(path for n in count(1) if not (path := folder / EARLIER / str(n)).exists()))
    log.warning("Moved the earlier output to %s.", place)
    return place
