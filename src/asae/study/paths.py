"""Where a study keeps things. Light enough for figure notebooks: it does not import torch."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asae.errors import InputError
from asae.images.folder import has_images
from asae.runtime import limits
from asae.runtime.files import digest, write_bytes
from asae.runtime.settings_files import read_yaml
from asae.study.methods import PRIMED, methods_in, without_delta
from asae.study.profile import BUDGETS, Backbone, OneBackbone, load_profile

if TYPE_CHECKING:
    import pandas as pd

# Cells that hold users' text: a class called "NA" or "007" must come back as written.
_TEXT_COLUMNS = ("group", "backbone", "dataset", "object", "label", "method")
_NOT_IN_PROFILE = ("lead", "method", "results")
# While this folder has no pictures, the profile's own are used.
NO_IMAGES = "data/images"
# These name the one method or variation, and the one backbone, whose rows a notebook computes. `make method` sets them.
ONLY, ONLY_BACKBONE = "ASAE_ONLY_METHOD", "ASAE_ONLY_BACKBONE"


def find_root() -> Path:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / "dvc.yaml").is_file() and (folder / "profiles").is_dir():
            return folder
    raise InputError("This is not a study: no dvc.yaml and profiles/ here or above. Make one with `asae init DIR`.")


def check_profile_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]*", name) or name in ("images", "paper-numbers"):
        raise InputError(f"profile {name!r} cannot name a folder under data/. Use letters, digits, - and _.")
    return name


def find_profile(root: Path, typed: str) -> str:
    """The profile's name as its file spells it."""
    names = sorted(path.stem for path in (root / "profiles").glob("*.yaml"))
    alike = [name for name in names if name.casefold() == typed.strip().casefold().removesuffix(".yaml")]
    return check_profile_name(alike[0] if alike and typed not in names else typed)


def read_selection(root: Path) -> tuple[str, str]:
    params = read_yaml(root / "params.yaml")
    if not isinstance(params, dict) or params.get("profile") is None:
        raise InputError("params.yaml names no profile. It needs a line such as `profile: demo`.")
    if odd := sorted(map(str, params.keys() - {"profile", "images"})):
        raise InputError(f"params.yaml holds profile and images; check {', '.join(odd)}. Other keys go in the profile.")
    return str(params["profile"]), str(params.get("images") or NO_IMAGES)


class _FromProfile:
    """Marks a value that a notebook's parameters cell left as it was."""


def setting(key: str) -> Any:
    """The selected profile's value, as a notebook's default. Unless it is replaced, it changes nothing."""
    value = Study().setting(key)
    return None if value is None else type("Setting", (_FromProfile, type(value)), {})(value)


class Study:
    """One profile of the pipeline: its parameters and its folders.

    `changes` holds a notebook's parameters: dotted keys of the profile, "lead" for the backbone to use first,
    "method" for the one to show, and "results" for a folder of tables to draw. Any that is not the profile's own makes
    this a trial, which reads what the pipeline wrote and writes to a folder of its own.
    """

    def __init__(self, profile: str | None = None, changes: Mapping[str, Any] | None = None) -> None:
        self.root = find_root()
        selected, images = read_selection(self.root)
        self.name = find_profile(self.root, str(profile or selected))
        self.named_images = None if images == NO_IMAGES else self.users_path(images)
        self.changes: dict[str, Any] = {}
        self.params = load_profile(file := self.root / "profiles" / f"{self.name}.yaml")
        self.changes = {
            key: value
            for key, value in (changes or {}).items()
            if not (value is None or isinstance(value, _FromProfile) or value == self.setting(key))
        }
        if of_profile := {key: value for key, value in self.changes.items() if key not in _NOT_IN_PROFILE}:
            self.params = load_profile(file, of_profile)
        self.only, self.only_backbone = os.environ.get(ONLY) or None, os.environ.get(ONLY_BACKBONE) or None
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

    def setting(self, key: str) -> Any:
        """The value of a dotted key. A size that an experiment's section leaves out is `sae`'s."""
        values = self.params.model_dump(mode="json", exclude_none=True)
        values |= {"profile": self.name, "lead": self.lead}
        section, _, name = key.rpartition(".")
        own: Any = values.get(section, {}) if section else values
        return own.get(name, values["sae"].get(name) if section in BUDGETS and "epochs" not in own else None)

    def methods(self, *experiments: str) -> list[str]:
        """Those that these experiments compare: ours, and then the profile's."""
        return [*methods_in(*experiments), *self.params.methods]

    def swept_methods(self) -> list[str]:
        """Those of Figures 2 and 3. Our trainer's TopK always stays, as the rival of the NMFs and of our recipe."""
        left_out = () if self.params.sweep.both_trainers else ("A-SAE", "RA-SAE")
        return [method for method in self.methods("sweeps") if method not in left_out]

    def methods_on(self, backbone: str) -> list[str]:
        """Every method that some experiment fits on this backbone."""
        return self.methods("sweeps", "other_backbones", *(("audit",) if backbone == self.lead else ()))

    def is_computed(self, label: str, backbone: str | None = None) -> bool:
        """Whether rows of this name, by default the lead's, are computed now and not taken from the table there."""
        return self.only in (None, without_delta(label)) and self.only_backbone in (None, backbone or self.lead)

    def computed_backbones(self, named: Sequence[str] | None = None) -> list[str]:
        """Those that a section of the profile names, or else all, but for any whose rows are not computed now."""
        return [name for name in self._named(named) if self.only_backbone in (None, name)]

    def _named(self, named: Sequence[str] | None) -> list[str]:
        return [name for name, entry in self.backbones.items() if not named or entry.name in named]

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

    @property
    def backbones(self) -> dict[str, Backbone]:
        return _by_short_name(self.params.extraction.backbones)

    @property
    def extracted_backbones(self) -> dict[str, Backbone]:
        """With the extra ones, which only Table 1 and the study of its geometry use."""
        return _by_short_name([*self.params.extraction.backbones, *(self.params.extraction.extra or [])])

    def entry(self, backbone: str) -> Backbone:
        return self.backbones.get(backbone) or self.extracted_backbones[backbone]

    @property
    def lead(self) -> str:
        """Experiments on a single backbone use the first, as the paper uses DINOv2."""
        return self.short_name(self.changes.get("lead") or next(iter(self.backbones)))

    def short_name(self, typed: str) -> str:
        by_full_name = (name for name, entry in self.backbones.items() if entry.name == typed)
        return typed if typed in self.backbones else next(by_full_name, typed)

    def backbone_of(self, section: OneBackbone) -> str:
        """The one that a section of the profile names, unless a trial names another."""
        named = (name for name, entry in self.extracted_backbones.items() if entry.name == section.backbone)
        return next(named) if section.backbone and "lead" not in self.changes else self.lead

    def other_tokens(self, main: str) -> list[str]:
        """The extra entries but `main`, such as an earlier layer of the same network."""
        return [name for name in self.extracted_backbones if name not in (main, *self.backbones)]

    @property
    def collage_backbones(self) -> list[str]:
        """Those of the identifiability benchmark, in the profile's order."""
        return self._named(self.params.identifiability.backbones)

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

    def own_more_images(self) -> Path | None:
        """Table 2's further images, if they are a folder of the user's."""
        typed = self.params.plausibility.more_images
        return self.users_path(typed) if typed and typed != "sample" else None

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

    def save_result(self, name: str, table: "pd.DataFrame", variations: Sequence[str] | None = None) -> "pd.DataFrame":
        """Returns what was written. One method's or backbone's rows join the others in the table that is there.

        So do one variation's, in a table that is divided into these `variations`.
        """
        path = self.results / f"{name}.csv"
        if self.only and variations is not None:
            table = _with_variation(self.result(name), table, self.only, variations)
        elif self.only or self.only_backbone:
            table = _joined(self.result(name), table, self.only_backbone)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode())
        return table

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


def _joined(earlier: "pd.DataFrame", rows: "pd.DataFrame", backbone: str | None) -> "pd.DataFrame":
    """A method keeps its place in the order of the rows, and a new one follows ours."""
    import pandas as pd

    if rows.empty or earlier.empty:
        return earlier if rows.empty else rows
    replaced = earlier["method"].isin(rows["method"])
    if backbone and "backbone" in earlier:  # a table without that column has the first backbone's rows alone
        replaced &= earlier["backbone"] == backbone
    table = pd.concat([earlier[~replaced], rows.infer_objects()], ignore_index=True)
    keys = [key for key in ("backbone", "method") if key in table]
    places = {key: {name: place for place, name in enumerate(earlier[key].unique())} for key in keys}
    last = places["method"].get(PRIMED, len(earlier)) + 0.5
    return table.sort_values(keys, key=lambda names: names.map(places[names.name]).fillna(last), kind="stable")


def _with_variation(earlier: "pd.DataFrame", rows: "pd.DataFrame", only: str, known: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    places = {name: place for place, name in enumerate(dict.fromkeys(known))}
    if only not in places:
        raise InputError(f"METHOD={only!r} is no variation of this stage, which has: {'; '.join(places) or 'none'}.")
    others = earlier[earlier["variation"] != only] if len(earlier) else earlier
    table = pd.concat([others, rows.infer_objects()], ignore_index=True) if len(others) else rows
    return table.sort_values("variation", key=lambda names: names.map(places), kind="stable")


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
