"""The first stage: digests of all that DVC cannot watch by itself, as small files that it can.

That is the package, wherever it is installed, and the folders that settings name. The digests hold no location,
so a study moves between machines.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from asae.errors import InputError
from asae.images.folder import content_digest, list_images, source_files
from asae.runtime.code_identity import PACKAGE, code_digest
from asae.runtime.files import digest, read_json, write_bytes, write_json
from asae.study.imports import files_of
from asae.study.layout import Study
from asae.study.selection import let_dvc_use_git, read_selection
from asae.study.typed import require_utf8


class _FolderDigests:
    """A file is read again only if its size, dates or inode changed. No edit can keep the change date."""

    def __init__(self, memory: Path) -> None:
        self.memory = memory
        self.known: dict[str, list[Any]] = read_json(memory) or {}
        self.seen: dict[str, list[Any]] = {}

    def of(self, folder: Path, names: Iterable[str]) -> str:
        return digest({name: self._file(folder / name) for name in names})

    def _file(self, path: Path) -> str:
        if not path.is_file():
            return content_digest(path)
        status = path.stat()
        version = [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
        *earlier, content = self.known.get(str(path), [None])
        self.seen[str(path)] = [*version, content if earlier == version else content_digest(path)]
        return self.seen[str(path)][-1]

    def save(self) -> None:
        self.memory.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(self.memory, json.dumps(self.seen).encode())


def write_inputs(study: Study) -> None:
    typed, images = read_selection(study.root)
    if typed != study.name:
        raise InputError(
            f"params.yaml says `profile: {typed}`. DVC needs its file's spelling: `profile: {study.name}`."
        )
    require_utf8(study.root / "profiles" / f"{study.name}.yaml")
    let_dvc_use_git(study.root)

    digests = _FolderDigests(study.data / "cache" / "file-digests.json")
    pictures = study.own_images()
    objects = study.cut_outs()
    models = {entry.name: study.local_model(entry.name) for entry in study.params.extraction.backbones}
    contents: dict[str, Any] = {
        "images": [images, digests.of(pictures, source_files(pictures))] if pictures else None,
        "objects": objects and digests.of(objects, list_images(objects)),
        "models": sorted(digests.of(folder, _model_files(folder)) for folder in models.values() if folder),
        # The rest of `compute` changes how fast results come, not which.
        "device": study.params.compute.device,
    }
    digests.save()
    for notebook in sorted((study.root / "notebooks").glob("*.ipynb")):
        with suppress(ValueError, KeyError):  # a damaged notebook stops its own stage only
            contents[notebook.stem] = {file.relative_to(PACKAGE).as_posix(): _code(file) for file in files_of(notebook)}
    (study.data / "inputs").mkdir(exist_ok=True)
    for name, content in contents.items():
        write_json(study.data / "inputs" / name, content)


def _code(file: Path) -> str:
    return code_digest(file.relative_to(PACKAGE).as_posix()) if file.suffix == ".py" else content_digest(file)


def _model_files(folder: Path) -> list[str]:
    """Both libraries read from the top of the folder only. Training checkpoints often lie below it."""
    return [file.name for file in folder.iterdir() if file.is_file() and not file.name.startswith(".")]
