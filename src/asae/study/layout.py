"""Where a study keeps things. Light enough for figure notebooks: it does not import torch."""

import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asae.errors import InputError
from asae.runtime.files import write_bytes
from asae.study.profile import Backbone, load_profile
from asae.study.selection import NO_IMAGES, check_profile_name, find_root, read_selection

if TYPE_CHECKING:
    import pandas as pd

# Cells that hold users' text: a class called "NA" or "007" must come back as written.
_TEXT_COLUMNS = ("group", "backbone", "dataset", "object", "label", "method")


class Study:
    """One profile of the pipeline: its parameters and its folders."""

    def __init__(self, profile: str | None = None) -> None:
        self.root = find_root()
        selected, images = read_selection(self.root)
        self.name = check_profile_name(profile or selected)
        self.named_images = None if images == NO_IMAGES else self.root / images
        self.params = load_profile(self.root / "profiles" / f"{self.name}.yaml")
        self.data = self.root / "data" / self.name
        self.figures = self.root / "figures" / self.name
        self.results = self.data / "results"
        self.backbones = _by_short_name(self.params.extraction.backbones)
        # Experiments on a single backbone use the first, as the paper uses DINOv2.
        self.lead = next(iter(self.backbones))

    def save_split(self, folder: Path, held_out: list[str], digest: str) -> None:
        record = {"folder": os.path.relpath(folder.resolve(), self.root), "digest": digest, "held_out": held_out}
        self.data.mkdir(parents=True, exist_ok=True)
        write_bytes(self.data / "images.json", json.dumps(record, indent=1).encode())

    def load_split(self) -> dict[str, Any]:
        return json.loads(self.require(self.data / "images.json").read_bytes())

    def require(self, path: Path) -> Path:
        if not path.exists():
            raise InputError(f"{path.relative_to(self.root)} does not exist yet. Run `dvc repro` first.")
        return path

    def save_result(self, name: str, table: "pd.DataFrame") -> None:
        path = self.results / f"{name}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode())

    def result(self, name: str) -> "pd.DataFrame":
        return _read_table(self.require(self.results / f"{name}.csv"))

    def paper(self, name: str) -> "pd.DataFrame":
        """Numbers printed in the paper, for comparison only."""
        return _read_table(self.root / "data" / "paper-numbers" / f"{name}.csv")


def _read_table(path: Path) -> "pd.DataFrame":
    import pandas as pd  # here, because the runner needs a Study and no tables

    return pd.read_csv(path, dtype=dict.fromkeys(_TEXT_COLUMNS, str), keep_default_na=False, na_values=[""])


def _by_short_name(backbones: list[Backbone]) -> dict[str, Backbone]:
    """Short names label figures and name folders, so they hold no special characters and never collide."""
    named: dict[str, Backbone] = {}
    for backbone in backbones:
        name = Path(backbone.name).name + ("" if backbone.layer is None else f"-layer-{backbone.layer}")
        name = re.sub(r"[^\w.-]+", "-", name).strip(".-") or "model"
        named[f"{name}-{len(named)}" if name in named else name] = backbone
    return named
