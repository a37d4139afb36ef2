"""A study: its profile, its folders and its result files. Nothing here imports torch."""

import atexit
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import pandas as pd

from asae.errors import InputError
from asae.images.folder import has_images
from asae.runtime import limits
from asae.runtime.files import digest, write_bytes
from asae.runtime.settings_files import read_yaml
from asae.study.methods import CLASSICAL, METHODS, PRIMED, PROBE, REFITTED, SPARE_LOOKS
from asae.study.networks import network
from asae.study.profile import Backbone, load_profile

NO_IMAGES = "data/images"  # while this folder has no pictures, the profile's own are used
ONLY = "ASAE_ONLY_METHOD"  # `make method` names the one method whose rows a notebook computes
COLUMNS = [
    "backbone",
    "method",
    "variation",
    "length",
    "n_components",
    "top_k",
    "steps",
    "batch_size",
    "metric",
    "sample",
    "value",
]


def find_root() -> Path:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / "dvc.yaml").is_file() and (folder / "profiles").is_dir():
            return folder
    raise InputError("This is not a study: no dvc.yaml and profiles/ here or above. Make one with `asae init DIR`.")


def find_profile(root: Path, typed: str) -> str:
    """The profile's name as its file spells it."""
    names = sorted(path.stem for path in (root / "profiles").glob("*.yaml"))
    alike = [name for name in names if name.casefold() == typed.strip().casefold().removesuffix(".yaml")]
    name = alike[0] if alike and typed not in names else typed
    if not re.fullmatch(r"\w[\w.-]*", name) or name in ("images", "open-photos", "paper-numbers", "reference"):
        raise InputError(f"profile {name!r} cannot name a folder under data/. Use letters, digits, - and _.")
    return name


def read_selection(root: Path) -> tuple[str, str]:
    params = read_yaml(root / "params.yaml")
    if not isinstance(params, dict) or params.get("profile") is None:
        raise InputError("params.yaml names no profile. It needs a line such as `profile: demo`.")
    if odd := sorted(map(str, params.keys() - {"profile", "images"})):
        raise InputError(f"params.yaml holds profile and images; check {', '.join(odd)}. Other keys go in the profile.")
    return str(params["profile"]), str(params.get("images") or NO_IMAGES)


def slug(method: str) -> str:
    """For file names. An added method's cannot collide with another's."""
    words = re.sub(r"[^a-z0-9]+", "-", method.lower().partition(" (")[0]).strip("-")
    return words if method in (*METHODS, *CLASSICAL, PROBE) else f"{words}-{digest(method)[:6]}"


class Study:
    """`changes` holds a notebook's parameters, by the profile's dotted keys. None leaves a key as it is.

    With any other value than the profile's, what the notebook writes is thrown away, so the pipeline's results stay
    true. Its fits are kept.
    """

    def __init__(self, profile: str | None = None, changes: Mapping[str, Any] | None = None, images: str = "") -> None:
        self.root = find_root()
        selected, named = read_selection(self.root)
        self._images = images or named
        self.name, self.only = find_profile(self.root, str(profile or selected)), os.environ.get(ONLY)
        file = self.root / "profiles" / f"{self.name}.yaml"
        self.params = load_profile(file, {key: value for key, value in (changes or {}).items() if value is not None})
        self.data = self.out = self.root / "data" / self.name
        self.cache, self.figures = self.data / "cache", self.root / "figures" / self.name
        if self.params != load_profile(file):
            self.cache.mkdir(parents=True, exist_ok=True)
            self.out = self.figures = Path(tempfile.mkdtemp(dir=self.cache))
            atexit.register(shutil.rmtree, self.out)
        self.backbones: dict[str, Backbone] = {}
        for entry in self.params.extraction.backbones:  # a short name labels rows and names files
            name = Path(entry.name).name + ("" if entry.layer is None else f"-layer-{entry.layer}")
            name = re.sub(r"[^\w.-]+", "-", name).strip(".-") or "model"
            self.backbones[f"{name}-{len(self.backbones)}" if name in self.backbones else name] = entry
        self.lead = next(iter(self.backbones))  # experiments on one backbone use the first

    def named(self, names: Sequence[str]) -> list[str]:
        """The short names of the backbones that a section names, or else of all."""
        return [short for short, entry in self.backbones.items() if not names or entry.name in names]

    def seed(self, run: int) -> int:
        """A thousand for each of the profile's seeds, wrapped around so that a date will do as one."""
        return 1000 * (self.params.seed % (limits.SEED // 1000)) + run

    @property
    def additions(self) -> list[str]:
        """The methods that follow the paper's in a table."""
        return [*([PRIMED, REFITTED] if self.params.ours else []), *self.params.methods]

    @property
    def looks(self) -> dict[str, tuple[str, str]]:
        """Each method's colour and marker."""
        ours = {name: (method.colour, method.marker) for name, method in METHODS.items()}
        return ours | dict(zip(self.params.methods, cycle(SPARE_LOOKS), strict=False))

    def users_path(self, typed: str) -> Path:
        """`dvc exp run --temp` and `--queue` run in a copy below .dvc/, which lacks the files that git ignores."""
        home = next((folder.parent for folder in self.root.parents if folder.name == ".dvc"), self.root)
        return home / Path(typed).expanduser()

    def own_images(self) -> Path | None:
        folder = self.users_path(self._images)
        return folder if self._images != NO_IMAGES or has_images(folder) else None

    def local_model(self, name: str) -> Path | None:
        return folder if ((folder := self.users_path(name)) / "config.json").is_file() else None

    def require(self, path: Path) -> Path:
        if not path.exists():
            raise InputError(
                f"{os.path.relpath(path, self.root)} does not exist yet. Run `dvc repro` first. To see the published "
                "results, set the profile to caltech and leave out the cells tagged `compute`, as `make redraw` does."
            )
        return path

    def save(self, name: str, rows: pd.DataFrame) -> None:
        """Write a file for each backbone and method. `name` is a stage, or a table within one: "ablations/delta"."""
        (folder := self.out / "results" / name).mkdir(parents=True, exist_ok=True)
        for earlier in [] if self.only else folder.glob("*.csv"):
            earlier.unlink()
        keys = [rows[key] for key in ("backbone", "method") if key in rows] or [pd.Series("all", rows.index)]
        for (backbone, *method), own in rows.groupby(keys):
            table = own.drop_duplicates().dropna(axis=1, how="all")
            text = table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
            write_bytes(folder / f"{'--'.join([backbone, *map(slug, method)])}.csv", text.encode())

    def read(self, name: str) -> pd.DataFrame:
        """One table again, in the order of the backbones and the methods. It is empty if its stage fitted nothing."""
        home = self.require((self.out if (self.out / "results" / name).exists() else self.data) / "results")
        tables = [_read_table(file) for file in sorted((home / name).glob("*.csv"))]
        rows = pd.concat(tables or [pd.DataFrame(columns=COLUMNS)], ignore_index=True)
        places = {name: n for n, name in enumerate([*self.backbones, *CLASSICAL, *METHODS, *self.params.methods])}
        keys = [key for key in ("backbone", "method") if key in rows]
        rows = rows.sort_values(keys, key=lambda names: names.map(places), kind="stable", ignore_index=True)
        return rows.assign(network=[network(name).title for name in rows["backbone"]]) if keys else rows

    def paper(self, name: str) -> pd.DataFrame:
        """Numbers printed in the paper, for comparison only."""
        return _read_table(self.root / "data" / "paper-numbers" / f"{name}.csv")


def _read_table(path: Path) -> pd.DataFrame:
    # A method called "NA" or "007" must come back as written.
    return pd.read_csv(path, dtype={"backbone": str, "method": str}, keep_default_na=False, na_values=[""])
