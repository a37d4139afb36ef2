"""A profile's keys, checked in full before any stage does long work."""

import math
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, JsonValue, ValidationError
from pydantic import model_validator as checks

from asae.errors import InputError
from asae.runtime import limits
from asae.runtime.settings_files import parse_yaml, read_yaml
from asae.study.methods import METHODS, check_own_name

_LIST = BeforeValidator(lambda value: value if isinstance(value, list) else [value])  # one entry needs no brackets
Count = Annotated[int, Field(ge=1, le=limits.COUNT)]
Steps = Annotated[int, Field(ge=1, le=limits.STEPS)]
Runs = Annotated[int, Field(ge=1, le=limits.RUNS)]
PairedRuns = Annotated[int, Field(ge=2, le=limits.RUNS)]  # stability needs two
Pixels = Annotated[int, Field(ge=1, le=limits.IMAGE_SIZE)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[Amount, Field(gt=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Counts = Annotated[list[Count], Field(min_length=1), _LIST]
Amounts = Annotated[list[Amount], Field(min_length=1), _LIST]
Indices = Annotated[list[Annotated[int, Field(ge=0)]], _LIST]
Names = Annotated[list[str], _LIST]  # of backbones: all of the profile's, if none is named
Precision = Literal["auto", "float32", "bfloat16", "fp32", "bf16"]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True)

    @checks(mode="before")
    @classmethod
    def _left_empty(cls, given: Any) -> Any:
        """A section or a value that is left empty takes its default."""
        if not isinstance(given, dict):
            return {} if given is None else given
        return {key: value for key, value in given.items() if value is not None or key not in cls.model_fields}


class Images(Section):
    source: Annotated[list[Literal["open", "sample", "caltech", "folder"]], Field(min_length=1), _LIST]
    count: Annotated[Count, Field(ge=4)] | None = None  # of the open photographs, or of a folder yet to be named
    held_out: Fraction = 0.1
    stratified: bool = False


class Backbone(Section):
    name: str
    revision: str | None = None
    image_size: Pixels | None = None
    layer: int | str | None = None


class Extraction(Section):
    backbones: Annotated[
        list[Annotated[Backbone, BeforeValidator(lambda entry: {"name": entry} if isinstance(entry, str) else entry)]],
        Field(min_length=1),
        _LIST,
    ]
    image_size: Pixels = 224
    precision: Precision = "float32"
    tokens: Literal["patch", "cls", "pooled"] = "patch"
    white_level: Positive | None = None
    channels: Indices | None = None


class Centroids(Section):
    n_centroids: Count
    runs: PairedRuns


class Sizes(Section):
    """The size of a fit. An experiment's section takes what it leaves out from `sae`."""

    n_components: Count | Annotated[str, Field(pattern=r"^[1-9]\d*d$")] | None = None  # "5d" is 5 × the width
    top_k: Count | None = None
    max_steps: Steps | None = None
    epochs: Positive | None = None
    batch_size: Count | None = None

    @checks(mode="after")
    def _one_length(self) -> Self:
        if self.max_steps and self.epochs:
            raise ValueError("give max_steps or epochs, not both")
        return self

    def over(self, base: "Sizes") -> "Sizes":
        own = self.model_dump(include=set(Sizes.model_fields), exclude_none=True)
        return base.model_copy(update=({"max_steps": None} if self.epochs else {}) | own)

    def columns(self, n_tokens: int, width: int) -> dict[str, Any]:
        atoms = int(self.n_components[:-1]) * width if isinstance(self.n_components, str) else self.n_components
        steps = self.max_steps or math.ceil((self.epochs or 0) * n_tokens / (self.batch_size or 1))
        return {"n_components": atoms, "top_k": self.top_k, "steps": steps, "batch_size": self.batch_size}


class Sae(Sizes):
    delta: Amount = 4.0
    learning_rate: Positive | None = None
    rate_factors: dict[str, dict[str, Positive]] = {}  # by backbone and method
    lengths: Annotated[list[Positive], _LIST] = []  # further ones, as multiples of the steps
    precision: Precision = "float32"
    scored_images: Count = 1000  # the most held-out images to score on

    @checks(mode="after")
    def _complete(self) -> Self:
        given = {"max_steps": self.max_steps or self.epochs} | self.model_dump(exclude={"max_steps"})
        if missing := [key for key in ("n_components", "top_k", "batch_size", "max_steps") if not given[key]]:
            raise ValueError(f"{missing[0]} is missing")
        return self


class BackbonesSweep(Sizes):
    sparsities: Counts | None = None


class Sweep(Sizes):
    sparsities: Counts
    backbones: Names = []
    per_backbone: dict[str, BackbonesSweep] = {}
    runs: PairedRuns = 2


class Ablations(Sizes):
    deltas: Amounts
    pool: Count
    distilled_top_k: Count
    runs: PairedRuns = 2


class Plausibility(Sizes):
    sizes: Counts
    deltas: Amounts
    backbones: Names = []
    runs: Runs = 1


class Identifiability(Section):
    collages: Annotated[Count, Field(ge=48)]
    image_size: Pixels | None = None
    max_steps: Steps
    batch_size: Count
    sparsities: Counts
    objects: str | None = None
    backbones: Names = []
    sets: Count | None = None  # only the first so many sets of objects
    full_size_sets: Count | None = None  # these many are also seen at the first backbone's usual size


class Concepts(Sizes):
    class_name: str = ""
    exotic: Indices = []


class Controls(Section):
    n_centroids: Count | None = None
    runs: PairedRuns = 2


class NewImages(Sizes):
    pairs: Runs = 1
    shares: Annotated[list[Fraction], _LIST] = []  # of a half


class OwnMethod(Section):
    estimator: Annotated[str, Field(pattern=r"^\w+(\.\w+)+$")]  # a module and a class in it
    parameters: dict[str, JsonValue] = {}


class Compute(Section):
    device: str = "auto"
    launcher: Annotated[list[str], BeforeValidator(lambda one: shlex.split(one) if isinstance(one, str) else one)] = []
    workers: Count | Literal["auto"] = "auto"
    threads: Count = 1  # for each fit
    dask: str | None = None  # "local", a scheduler's address, or its JSON file


class Profile(Section):
    seed: Annotated[int, Field(ge=0, le=limits.SEED)] = 0
    images: Images
    extraction: Extraction
    centroids: Centroids
    sae: Sae
    sweep: Sweep
    ablations: Ablations
    plausibility: Plausibility
    identifiability: Identifiability
    concepts: Concepts = Concepts()
    controls: Controls = Controls()
    new_images: NewImages = NewImages()
    ours: bool = True  # whether our two methods and our two experiments run too
    methods: dict[Annotated[str, AfterValidator(check_own_name)], OwnMethod] = {}
    compute: Compute = Compute()

    @checks(mode="after")
    def _known_names(self) -> Self:
        named = {
            f"{key}.backbones": getattr(self, key).backbones for key in ("sweep", "plausibility", "identifiability")
        }
        named |= {"sweep.per_backbone": self.sweep.per_backbone, "sae.rate_factors": self.sae.rate_factors}
        for key, names in named.items():
            if unknown := set(names) - {backbone.name for backbone in self.extraction.backbones}:
                raise ValueError(f"{key} names {min(unknown)!r}, which extraction.backbones lacks")
        if unknown := set().union(*self.sae.rate_factors.values()) - {*METHODS, *self.methods}:
            raise ValueError(f"sae.rate_factors names {min(unknown)!r}, which is no method")
        return self

    @checks(mode="after")
    def _sizes_fit(self) -> Self:
        """`make plan` also checks those that depend on a backbone."""
        most = min(self.centroids.n_centroids, self.controls.n_centroids or limits.COUNT)
        for key, section in self:
            if not isinstance(section, Sizes):
                continue
            own, added = section.over(self.sae), [method.parameters for method in self.methods.values()]
            actives = [*getattr(section, "sparsities", [own.top_k]), getattr(section, "distilled_top_k", 1)]
            actives += [
                one["top_k"] for one in added if isinstance(one.get("top_k"), int) and "n_components" not in one
            ]
            for atoms in getattr(section, "sizes", [own.n_components]):
                if isinstance(atoms, int) and not max(actives) <= atoms <= most:
                    raise ValueError(
                        f"{key} has {atoms} atoms, which must lie between top_k={max(actives)} and n_centroids={most}"
                    )
        if self.ablations.pool < self.centroids.n_centroids:
            raise ValueError(f"ablations.pool is less than centroids.n_centroids={self.centroids.n_centroids}")
        return self


def load_profile(path: Path, changes: Mapping[str, Any] | None = None) -> Profile:
    """`changes` replaces values by dotted key, such as {"sae.delta": 0.5}."""
    if not path.is_file():
        known = ", ".join(sorted(file.stem for file in path.parent.glob("*.yaml")))
        raise InputError(f"profile {path.stem!r} is unknown. profiles/ has: {known}.")
    values = _validated(read_yaml(path), f"profiles/{path.name}").model_dump()
    for dotted, value in (changes or {}).items():
        section, _, key = dotted.rpartition(".")
        owner = values[section] if section else values
        # `papermill -p` hands a list over as text.
        owner[key] = parse_yaml(value, key) if isinstance(value, str) and value.startswith("[") else value
        if key == "max_steps":
            owner.pop("epochs", None)
    return _validated(values, "The notebook's parameters")


def _validated(values: Any, source: str) -> Profile:
    try:
        return Profile.model_validate(values)
    except ValidationError as error:
        raise InputError(f"{source}: {'; '.join(map(_describe, error.errors()))}") from None


def _describe(problem: Any) -> str:
    # A union's branches add their type names to the location, which mean nothing to the reader.
    branches = ("function-", "constrained-", "literal[", "[key]")
    key = ".".join(str(part) for part in problem["loc"] if not str(part).startswith(branches))
    if problem["type"] == "extra_forbidden":
        return f"{key} is an unknown key (CHANGELOG.md lists those that are gone)"
    typed = "" if isinstance(problem["input"], dict) else f" (got {problem['input']!r})"
    return f"{key}{': ' * bool(key)}{problem['msg'].removeprefix('Value error, ')}{typed}"
