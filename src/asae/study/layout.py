"""Where a study keeps things. Light enough for figure notebooks: it does not import torch."""

import json
import os
import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asae.errors import InputError
from asae.images.folder import has_images
from asae.runtime import limits
from asae.runtime.files import digest, write_bytes
from asae.study.profile import Backbone, load_profile
from asae.study.selection import NO_IMAGES, find_profile, find_root, read_selection

if TYPE_CHECKING:
    import pandas as pd

# Cells that hold users' text: a class called "NA" or "007" must come back as written.
_TEXT_COLUMNS = ("group", "backbone", "dataset", "object", "label", "method")
_NOT_IN_PROFILE = ("lead", "method", "results")


class Study:
    """One profile of the pipeline: its parameters and its folders.

    `changes` holds a notebook's parameters: dotted keys of the profile, "lead" for the backbone to use first,
    "method" for the one to show, and "results" for a folder of tables to draw. Any that is not None makes this a
    trial, which reads what the pipeline wrote and writes to a folder of its own.
    """

    def __init__(self, profile: str | None = None, changes: Mapping[str, Any] | None = None) -> None:
        self.root = find_root()
        selected, images = read_selection(self.root)
        self.name = find_profile(self.root, str(profile or selected))
        self.named_images = None if images == NO_IMAGES else self.users_path(images)
        self.changes = {key: value for key, value in (changes or {}).items() if value is not None}
        of_profile = {key: value for key, value in self.changes.items() if key not in _NOT_IN_PROFILE}
        self.params = load_profile(self.root / "profiles" / f"{self.name}.yaml", of_profile)
        self.data = self.root / "data" / self.name
        self.out = self.data / "trials" / _trial_name(self.changes) if self.changes else self.data
        self.figures = self.out / "figures" if self.changes else self.root / "figures" / self.name
        self.results = self.out / "results"
        if self.changes:
            self._start_trial()

    def _start_trial(self) -> None:
        if "lead" in self.changes and self.lead not in self.backbones:
            raise InputError(f"backbone {self.lead!r} is not in the profile, which has {', '.join(self.backbones)}.")
        if "results" in self.changes and not any(self._given_results().glob("*.csv")):
            raise InputError(f"results={self.changes['results']!r} holds no tables. Name a trial's folder.")
        for folder in (self.results, self.figures):
            folder.mkdir(parents=True, exist_ok=True)
        write_bytes(self.out / "parameters.json", json.dumps(self.changes, default=str).encode())
        print(f"A trial: its files go to {self.out.relative_to(self.root).as_posix()}.")

    def seed(self, run: int) -> int:
        """A thousand for each of the profile's seeds, wrapped around so that a date will do as one."""
        return 1000 * (self.params.seed % (limits.SEED // 1000)) + run

    def own_images(self) -> Path | None:
        """The folder that the user named, or else data/images if it holds pictures."""
        return self.named_images or (default if has_images(default := self.users_path(NO_IMAGES)) else None)

    def users_path(self, typed: str) -> Path:
        """A folder that the settings name.

        `dvc exp run --temp` and `--queue` run in a copy below .dvc/, which lacks the files that git ignores.
        """
        home = next((folder.parent for folder in self.root.parents if folder.name == ".dvc"), self.root)
        return home / Path(typed).expanduser()

    @cached_property
    def backbones(self) -> dict[str, Backbone]:
        return _by_short_name(self.params.extraction.backbones)

    @cached_property
    def lead(self) -> str:
        """Experiments on a single backbone use the first, as the paper uses DINOv2."""
        typed = self.changes.get("lead") or next(iter(self.backbones))
        by_full_name = (name for name, entry in self.backbones.items() if entry.name == typed)
        return typed if typed in self.backbones else next(by_full_name, typed)

    @cached_property
    def collage_backbones(self) -> list[str]:
        """Those of the identifiability benchmark, in the profile's order."""
        named = self.params.identifiability.backbones
        return [name for name, entry in self.backbones.items() if not named or entry.name in named]

    @property
    def collage_pixels(self) -> int:
        """The side at which collages are composed, before a model resizes them."""
        return max(self.params.identifiability.image_size or 256, 128)

    def local_model(self, name: str) -> Path | None:
        folder = self.users_path(name)
        return folder if (folder / "config.json").is_file() else None

    def cut_outs(self) -> Path | None:
        objects = self.params.identifiability.objects
        return self.users_path(objects) if objects else None

    def save_split(self, folder: Path, held_out: list[str], digest: str) -> None:
        record = {"folder": os.path.relpath(folder.resolve(), self.root), "digest": digest, "held_out": held_out}
        self.out.mkdir(parents=True, exist_ok=True)
        write_bytes(self.out / "images.json", json.dumps(record, indent=1).encode())

    def load_split(self) -> dict[str, Any]:
        return json.loads(self.require(self.data / "images.json").read_bytes())

    def ran_on_own_images(self) -> bool:
        """False too where only the results are at hand, as in a fresh clone."""
        return (self.data / "images.json").exists() and self.load_split()["folder"] != f"data/{self.name}/images"

    def require(self, path: Path) -> Path:
        if not path.exists():
            raise InputError(f"{os.path.relpath(path, self.root)} does not exist yet. Run `dvc repro` first.")
        return path

    def published(self, output: Path) -> Path:
        """The pipeline's own copy of what a trial would write to `output`."""
        return self.require(self.data / output.relative_to(self.out))

    def save_result(self, name: str, table: "pd.DataFrame") -> None:
        path = self.results / f"{name}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode())

    def _given_results(self) -> Path:
        folder = self.root / Path(self.changes.get("results", self.results)).expanduser()
        return folder / "results" if (folder / "results").is_dir() else folder

    def result_file(self, name: str) -> Path:
        """The trial's, if it has one of that name, or else the pipeline's."""
        given = self._given_results() / name
        return given if given.exists() else self.require(self.data / "results" / name)

    def result(self, name: str) -> "pd.DataFrame":
        return _read_table(self.result_file(f"{name}.csv"))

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


def _trial_name(changes: Mapping[str, Any]) -> str:
    words = "_".join(f"{key.rpartition('.')[2]}-{Path(str(value)).name}" for key, value in changes.items())
    return re.sub(r"[^\w.-]+", "-", words, flags=re.ASCII)[:60].strip("-") + f"-{digest(repr(changes))[:6]}"
