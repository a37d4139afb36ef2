"""What DVC sees of a stage: what `dvc.yaml` declares, and digests of the inputs that it cannot watch by itself.

Those are the package, wherever it is installed, and the folders that settings name. The digests hold no location,
so a study moves between machines.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from asae.errors import InputError
from asae.images.folder import content_digest, list_images, source_files
from asae.runtime.code_identity import PACKAGE, STEPS, logic_of
from asae.runtime.files import digest, file_sha256, read_json, write_bytes, write_json
from asae.runtime.settings_files import read_yaml, require_utf8
from asae.study.paths import Study, read_selection
from asae.study.scaffold import let_dvc_use_git


class Stage(NamedTuple):
    name: str
    notebook: str | None  # its stem, such as 04_training
    deps: list[str]
    params: list[tuple[str, str]]  # a file and a dotted key; the empty key is the whole file
    outs: list[str]
    redraw: bool = False  # it reads only result tables, so `make redraw` runs it
    compares: bool = False  # its tables have rows for each method, so `make method` runs it
    varies: bool = False  # they have rows for each of its own variations, so `make method STAGE=…` can run one


def read_stages(root: Path) -> list[Stage]:
    """In the file's order, with params.yaml's values filled in."""
    values = read_yaml(root / "params.yaml")

    def filled(text: str) -> str:
        return re.sub(r"\$\{(\w+)\}", lambda found: str(values.get(found[1], found[0])), text)

    def paths(entries: list[Any]) -> list[str]:
        return [filled(path) for entry in entries for path in ([entry] if isinstance(entry, str) else entry)]

    stages = []
    for name, stage in read_yaml(root / "dvc.yaml")["stages"].items():
        notebook = re.search(r"asae\.study run (\S+)", str(stage.get("cmd")))
        files = [{"params.yaml": [entry]} if isinstance(entry, str) else entry for entry in stage.get("params", [])]
        params = [(filled(file), key) for entry in files for file, keys in entry.items() for key in keys or [""]]
        outs = paths(stage.get("outs", []) + stage.get("metrics", []))
        meta = stage["meta"] if isinstance(stage.get("meta"), dict) else {}
        kinds = (bool(meta.get(kind)) for kind in ("redraw", "compares", "varies"))
        stages.append(Stage(name, notebook and notebook[1], paths(stage.get("deps", [])), params, outs, *kinds))
    return stages


def declared_state(root: Path, notebook: str) -> dict[str, Any]:
    """All that DVC will record as this stage's inputs, each under a name for messages."""
    state = {"profile in params.yaml": read_yaml(root / "params.yaml").get("profile")}
    for stage in read_stages(root):
        if stage.notebook == notebook:
            state |= {dep: _content(root / dep) for dep in stage.deps}
            state |= {f"{key} in {file}": _value(root / file, key) for file, key in stage.params}
    return state


def _content(path: Path) -> Any:
    if not path.is_dir():
        return path.is_file() and file_sha256(path)
    files = (file for file in path.rglob("*") if file.is_file() and file.parent.name != "__pycache__")
    return {file: (status.st_size, status.st_mtime_ns) for file in files if (status := file.stat())}


def _value(path: Path, key: str) -> Any:
    if path.suffix not in (".yaml", ".yml") or not path.is_file():
        return _content(path)
    value = read_yaml(path)
    for part in filter(None, key.split(".")):
        value = value.get(part) if isinstance(value, dict) else None
    return value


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
    objects, more = study.cut_outs(), study.own_more_images()
    models = {entry.name: study.local_model(entry.name) for entry in study.extracted_backbones.values()}
    contents: dict[str, Any] = {
        "images": [images, digests.of(pictures, source_files(pictures))] if pictures else None,
        "objects": objects and digests.of(objects, list_images(objects)),
        "more_images": more and digests.of(more, list_images(more)),
        "models": sorted(digests.of(folder, _model_files(folder)) for folder in models.values() if folder),
        # The rest of `compute` changes how fast results come, not which.
        "device": study.params.compute.device,
    }
    digests.save()
    # DVC fails on a key that a profile lacks, and these are optional.
    contents |= {"methods": _own_methods(study), "convergence": study.params.convergence.methods}
    contents |= study.params.model_dump(include={"rates", "relaxation", "geometry", "long_fits"})
    contents |= {f"code/{folder}": code for folder, code in _code_by_folder().items()}
    (study.data / "inputs" / "code").mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        write_json(study.data / "inputs" / name, content)


def _own_methods(study: Study) -> dict[str, Any]:
    if not study.params.methods:  # which spares importing torch
        return {}
    from asae.study.data import Data
    from asae.study.own_methods import check_own_methods

    return check_own_methods(Data(study.name))


def _code_by_folder() -> dict[str, dict[str, str]]:
    """A folder that computes includes those before it. Any other stands alone."""

    def files(*folders: str) -> set[Path]:
        return {file for folder in folders for file in (PACKAGE / folder).glob("[!.]*.*")}

    found = {step: files("", *STEPS[: index + 1]) for index, step in enumerate(STEPS)}
    found |= {folder: files(folder) for folder in ("figures", "explorer", "uses", "study", "report")}
    return {
        folder: {
            file.relative_to(PACKAGE).as_posix(): logic_of(file) if file.suffix == ".py" else content_digest(file)
            for file in sorted(own)
        }
        for folder, own in found.items()
    }


def _model_files(folder: Path) -> list[str]:
    """Both libraries read from the top of the folder only. Training checkpoints often lie below it."""
    return [file.name for file in folder.iterdir() if file.is_file() and not file.name.startswith(".")]
