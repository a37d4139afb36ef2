"""Keep two commands out of one output folder, and keep what an earlier command left there."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.files import LOCK_FILE, OWNER_FILE, check_folder, claim_folder

EARLIER = "earlier"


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


def set_aside(folder: Path, *, copied: Iterable[Path] = (), moved: Iterable[Path] = ()) -> Path:
    """Put some of a folder's entries in a new `earlier/<n>` within it.

    Those that are `copied` keep the folder usable until something replaces them.
    """
    place = next(path for number in count(1) if not (path := folder / EARLIER / str(number)).exists())
    place.mkdir(parents=True)
    try:
        for file in (folder / OWNER_FILE, *copied):
            shutil.copy2(file, place / file.name)
    except OSError:
        shutil.rmtree(place)
        raise
    for entry in moved:
        (target := place / entry.relative_to(folder)).parent.mkdir(exist_ok=True)
        entry.rename(target)
    return place
