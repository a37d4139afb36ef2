"""What `dvc.yaml` declares for a stage, and whether that held still while the stage ran."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from asae.runtime.files import file_sha256
from asae.study.typed import read_yaml


class Stage(NamedTuple):
    name: str
    notebook: str | None  # its stem, such as 04_training
    deps: list[str]
    params: list[tuple[str, str]]  # a file and a dotted key; the empty key is the whole file
    outs: list[str]
    redraw: bool = False  # it reads only result tables, so `make redraw` runs it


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
        redraw = isinstance(stage.get("meta"), dict) and bool(stage["meta"].get("redraw"))
        stages.append(Stage(name, notebook and notebook[1], paths(stage.get("deps", [])), params, outs, redraw))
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
