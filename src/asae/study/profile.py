"""A profile's parameters, checked in full before any stage does long work."""

import math
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    field_validator,
    model_validator,
)

from asae.errors import InputError
from asae.runtime import limits
from asae.runtime.settings_files import MaybeThousands, parse_yaml, read_yaml
from asae.study.methods import METHODS, check_own_name


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _whole(value: Any) -> Any:
    if isinstance(value, MaybeThousands):
        raise ValueError(f"{value:.3f} may mean {value:g} or {1000 * value:.0f}. Write it without the point")
    return _not_a_flag(value)


def _as_list(value: Any) -> Any:
    """One entry needs no brackets, and neither do entries with commas between them."""
    if isinstance(value, str) and ", " in value:
        return value.split(", ")
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _keyword(value: Any) -> Any:
    word = value.lower() if isinstance(value, str) else None
    return {"fp32": "float32", "bf16": "bfloat16"}.get(word, word) if word else value


_NUMBER, _WHOLE, _LIST, _KEYWORD = (BeforeValidator(check) for check in (_not_a_flag, _whole, _as_list, _keyword))
Count = Annotated[int, Field(ge=1, le=limits.COUNT), _WHOLE]
Index = Annotated[int, Field(ge=0, le=limits.COUNT), _WHOLE]
Steps = Annotated[int, Field(ge=1, le=limits.STEPS), _WHOLE]
Runs = Annotated[int, Field(ge=1, le=limits.RUNS), _WHOLE]
PairedRuns = Annotated[int, Field(ge=2, le=limits.RUNS), _WHOLE]  # stability needs two
Pixels = Annotated[int, Field(ge=1, le=limits.IMAGE_SIZE), _WHOLE]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False), _NUMBER]
Fraction = Annotated[float, Field(gt=0, lt=1), _NUMBER]
Counts = Annotated[list[Count], Field(min_length=1), _LIST]
Amounts = Annotated[list[Amount], Field(min_length=1), _LIST]
Names = Annotated[list[str], _LIST] | None  # of backbones: all of the profile's, if none is named
BUDGETS = ("sae", "rates", "table1", "sweep", "relaxation", "ablations", "plausibility", "geometry", "long_fits")
_ON_SOME_BACKBONES = ("sweep", "identifiability", "audit")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _left_empty(cls, given: Any) -> Any:
        """A section or a value that is left empty takes its default."""
        if not isinstance(given, dict):
            return {} if given is None else given
        return {key: value for key, value in given.items() if value is not None or key not in cls.model_fields}


class Images(Section):
    source: Annotated[Literal["demo", "sample", "caltech", "folder"], _KEYWORD]
    # Of demo images. For a folder that isn't named yet, it is what `make plan` assumes.
    count: Annotated[int, Field(ge=4, le=limits.COUNT), _WHOLE] = 480
    held_out: Fraction = 0.1
    stratified: bool = False


class Backbone(Section):
    name: str
    image_size: Pixels | None = None
    layer: int | str | None = None


class Extraction(Section):
    backbones: Annotated[list[Backbone], Field(min_length=1)]
    extra: list[Backbone] | None = None
    image_size: Pixels = 224
    precision: Annotated[Literal["auto", "float32", "bfloat16"], _KEYWORD] = "auto"
    tokens: Annotated[Literal["patch", "cls", "pooled"], _KEYWORD] = "patch"
    white_level: Annotated[Amount, Field(gt=0)] | None = None
    channels: Annotated[list[Index], Field(min_length=1, max_length=3), _LIST] | None = None

    @field_validator("backbones", "extra", mode="before")
    @classmethod
    def _names_alone(cls, entries: Any) -> Any:
        return [{"name": entry} if isinstance(entry, str) else entry for entry in _as_list(entries)]


class Centroids(Section):
    n_centroids: Count
    runs: PairedRuns


class Length(Section):
    max_steps: Steps | None = None
    epochs: Annotated[Amount, Field(gt=0)] | None = None
    batch_size: Count | None = None

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.max_steps and self.epochs:
            raise ValueError("give max_steps or epochs, not both")
        return self


class Budget(Length):
    """The size of a fit. An experiment's section may repeat any of these keys to override `sae`."""

    n_components: Count | Annotated[str, Field(pattern=r"^[1-9]\d*d$")] | None = None  # "5d" is 5 × the width
    top_k: Count | None = None
    per_backbone: dict[str, Length] | None = None  # for one that needs more to converge

    def on(self, backbone: str) -> Self:
        """This budget, with what `per_backbone` says of that name."""
        own = (self.per_backbone or {}).get(backbone, Length()).model_dump(exclude_none=True)
        replaced = {"max_steps": None, "epochs": None} if own.keys() & {"max_steps", "epochs"} else {}
        return self.model_copy(update=replaced | own)

    def settings(self, base: "Budget", n_tokens: int, width: int) -> dict[str, int]:
        """Estimator arguments, with `base` filling the gaps."""
        size = self.n_components or base.n_components or 0
        batch_size = self.batch_size or base.batch_size or 0
        length = self if self.max_steps or self.epochs else base
        return {
            "n_components": int(size[:-1]) * width if isinstance(size, str) else size,
            "top_k": self.top_k or base.top_k or 0,
            "max_steps": length.max_steps or math.ceil((length.epochs or 0) * n_tokens / batch_size),
            "batch_size": batch_size,
        }


class Sae(Budget):
    delta: Amount = 1.0
    learning_rate: Annotated[Amount, Field(gt=0)] | None = None
    rate_factors: Annotated[list[Annotated[Amount, Field(gt=0)]], Field(min_length=1), _LIST] = [1.0]
    rate_widenings: Index = 2  # how often the search may step past the end of those
    scored_images: Count = 1000  # the most held-out images whose codes are kept in memory at once

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = {key: getattr(self, key) for key in ("n_components", "top_k", "batch_size")}
        if missing := [
            key for key, value in (given | {"max_steps": self.max_steps or self.epochs}).items() if not value
        ]:
            raise ValueError(f"{missing[0]} is missing")
        return self


class OneBackbone(Budget):
    backbone: str | None = None  # by default, the first


class Table1(OneBackbone):
    runs: PairedRuns | None = None  # by default, centroids.runs


class PapersRows(Budget):
    both_trainers: bool = True  # whether they stand under our trainer as well as under the authors' recipe


class Sweep(PapersRows):
    sparsities: Counts
    deltas: Amounts
    backbones: Names = None
    runs: PairedRuns | None = None  # of Figures 2 and 3, but for the two methods that are judged there
    not_reseeded: Annotated[list[str], _LIST] = []  # methods that run there with shared centroids alone


class Ablations(PapersRows):
    pool: Count


class Plausibility(PapersRows):
    sizes: Counts
    deltas: Amounts
    runs: Runs = 1
    least_images: Count = 1  # that the head must assign to a class, for it to count as present
    more_images: str | None = None  # to train on as well: a folder, or "sample" for the ImageNet sample


class Identifiability(Section):
    collages: Annotated[int, Field(ge=48, le=limits.COUNT), _WHOLE]
    image_size: Pixels | None = None
    max_steps: Steps
    batch_size: Count
    sparsities: Counts
    objects: str | None = None
    backbones: Annotated[list[str], _LIST] = []  # all of the profile's, if none is named
    sets: Count | None = None  # only the first so many sets of objects


class Audit(Section):
    pulls: Amounts
    resample: Fraction = 0.9
    shares: Annotated[list[Fraction], _LIST] = [0.25, 0.5]  # of a disjoint half
    lengths: Annotated[list[Annotated[Amount, Field(gt=0)]], _LIST] = [0.25, 0.5]  # times the main fit's steps
    backbones: Names = None


class Convergence(Section):
    methods: Annotated[list[str], _LIST] = []  # all, if none is named


class Geometry(OneBackbone):
    deltas: Annotated[list[Amount], _LIST] = []  # with none, the experiment is left out
    learning_rates: Annotated[list[Annotated[Amount, Field(gt=0)]], _LIST] = []
    centroids: Annotated[list[Count], _LIST] = []


class LongFits(OneBackbone):
    deltas: Annotated[list[Amount], _LIST] = []
    other_deltas: Annotated[list[Amount], _LIST] = []  # for the tokens of extraction.extra


class OwnMethod(Section):
    estimator: Annotated[str, Field(pattern=r"^\w+(\.\w+)+$")]  # a module and a class in it
    parameters: dict[str, JsonValue] = {}


class Concepts(Section):
    class_name: str = "rabbit"
    exotic: Annotated[list[Index], _LIST] = []


class Compute(Section):
    device: Annotated[str, _KEYWORD] = "auto"
    launcher: list[str] = []
    workers: Annotated[Count | Literal["auto"], _KEYWORD] = "auto"
    threads: Count = 1  # for each fit
    dask: str | None = None  # "local", a scheduler's address, or its JSON file

    @field_validator("launcher", mode="before")
    @classmethod
    def _command_line(cls, command: Any) -> Any:
        return shlex.split(command) if isinstance(command, str) else command


class Profile(Section):
    seed: Annotated[int, Field(ge=0, le=limits.SEED), _WHOLE] = 0
    images: Images
    extraction: Extraction
    centroids: Centroids
    sae: Sae
    rates: Budget = Budget()
    table1: Table1 = Table1()
    sweep: Sweep
    relaxation: PapersRows = PapersRows()
    ablations: Ablations
    plausibility: Plausibility
    identifiability: Identifiability
    audit: Audit
    convergence: Convergence = Convergence()
    geometry: Geometry = Geometry()
    long_fits: LongFits = LongFits()
    methods: dict[Annotated[str, AfterValidator(check_own_name)], OwnMethod] = {}
    concepts: Concepts = Concepts()
    compute: Compute = Compute()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_sizes()
        known = [backbone.name for backbone in self.extraction.backbones]
        named = {f"{section}.per_backbone": getattr(self, section).per_backbone or () for section in BUDGETS}
        named |= {f"{section}.backbones": getattr(self, section).backbones or () for section in _ON_SOME_BACKBONES}
        for key, names in named.items():
            if unknown := [name for name in names if name not in known]:
                raise ValueError(f"{key} names {unknown[0]!r}, which extraction.backbones lacks")
        extracted = [*known, *(backbone.name for backbone in self.extraction.extra or [])]
        for section in BUDGETS:
            if (name := getattr(getattr(self, section), "backbone", None)) and name not in extracted:
                raise ValueError(f"{section}.backbone is {name!r}, which extraction.backbones and .extra both lack")
        methods = {"convergence.methods": self.convergence.methods, "sweep.not_reseeded": self.sweep.not_reseeded}
        for key, names in methods.items():
            if unknown := [name for name in names if name not in {*METHODS, *self.methods}]:
                raise ValueError(f"{key} names {unknown[0]!r}, which is no method")
        return self

    @property
    def searched(self) -> Budget:
        """The size at which rates are searched, and at which every backbone's convergence is checked."""
        return self.rates if self.rates.model_dump(exclude_none=True) else self.sweep

    @property
    def relaxed(self) -> Budget:
        """The size of Figure 4's fits."""
        has_size = self.relaxation.model_dump(exclude_none=True, exclude={"both_trainers"})
        return self.relaxation if has_size else self.sweep

    def check_sizes(self, n_tokens: int | None = None, width: int | None = None, backbone: str | None = None) -> None:
        """Sizes that contradict each other, or the data of the backbone of that name once its shape is known."""
        n_centroids = self.centroids.n_centroids
        if n_tokens is not None and n_centroids > (usable := int(n_tokens * self.audit.resample)):
            raise InputError(
                f"centroids.n_centroids={n_centroids} is more than the {usable} training tokens of a resampled "
                "run. Lower it, or add images."
            )
        if n_tokens is not None and (most := max(self.geometry.centroids, default=0)) > n_tokens:
            raise InputError(f"geometry.centroids={most} is more than the {n_tokens} training tokens.")
        if self.ablations.pool < n_centroids:
            raise InputError(f"ablations.pool={self.ablations.pool} is less than centroids.n_centroids={n_centroids}.")
        for section in BUDGETS:
            if backbone and backbone not in (self._named_by(section) or [backbone]):
                continue
            atoms, active = self._values(section, "n_components"), self._values(section, "top_k")
            for atoms_key, size in atoms:
                if isinstance(size, str) and width is None:
                    continue
                count = int(size[:-1]) * (width or 0) if isinstance(size, str) else size
                if count > n_centroids:
                    raise InputError(f"{atoms_key}={size} is more atoms than centroids.n_centroids={n_centroids}.")
                if section == "geometry" and count > (least := min(self.geometry.centroids, default=count)):
                    raise InputError(f"{atoms_key}={size} is more atoms than geometry.centroids={least}.")
                for active_key, top_k in active:
                    if top_k > count:
                        raise InputError(f"{active_key}={top_k} is more than the dictionary size, {atoms_key}={size}.")

    def fewest_atoms(self) -> float:
        """Of the sizes that are known before the backbone is."""
        sizes = [size for section in BUDGETS for _, size in self._values(section, "n_components")]
        return min((size for size in sizes if isinstance(size, int)), default=math.inf)

    def _named_by(self, section: str) -> list[str]:
        """The backbones to which a section limits itself, if it does."""
        budget = getattr(self, section)
        return [one] if (one := getattr(budget, "backbone", None)) else getattr(budget, "backbones", None) or []

    def _values(self, section: str, key: str) -> list[tuple[str, Any]]:
        """Every value that an experiment uses for `key`, each with the name it is written under."""
        budget, grid = getattr(self, section), {"n_components": "sizes", "top_k": "sparsities"}[key]
        listed = [(f"{section}.{grid}", value) for value in getattr(budget, grid, [])]
        owner = section if getattr(budget, key) else "sae"
        return [*listed, (f"{owner}.{key}", getattr(getattr(self, owner), key))]


def load_profile(path: Path, changes: Mapping[str, Any] | None = None) -> Profile:
    """`changes` replaces values by dotted key, such as {"sae.delta": 0.5}."""
    if not path.is_file():
        known = ", ".join(sorted(file.stem for file in path.parent.glob("*.yaml")))
        raise InputError(f"profile {path.stem!r} is unknown. profiles/ has: {known}.")
    profile = _validated(read_yaml(path), f"profiles/{path.name}")
    if not changes:
        return profile
    values = profile.model_dump(exclude_none=True)
    for dotted, value in changes.items():
        section, _, key = dotted.rpartition(".")
        owner = values.setdefault(section, {}) if section else values
        # `papermill -p` hands a list over as text.
        owner[key] = parse_yaml(value, key) if isinstance(value, str) and value.startswith("[") else value
        if key == "max_steps":
            owner.pop("epochs", None)
            for own in owner.get("per_backbone", {}).values():
                own.update(max_steps=None, epochs=None)
    if "extraction.backbones" in changes:
        _forget_other_backbones(values)
    return _validated(values, "The notebook's parameters")


def _forget_other_backbones(values: dict[str, Any]) -> None:
    """A trial on other backbones has no use for what the profile says of its own."""
    entries = _as_list(values["extraction"]["backbones"])
    names = [entry.get("name") if isinstance(entry, dict) else entry for entry in entries]
    for section in BUDGETS:
        values[section].pop("backbone", None)
        lengths = values[section].get("per_backbone", {})
        values[section]["per_backbone"] = {name: own for name, own in lengths.items() if name in names} or None
    for section in _ON_SOME_BACKBONES:
        values[section]["backbones"] = [name for name in values[section].get("backbones", []) if name in names]


def _validated(values: Any, source: str) -> Profile:
    try:
        return Profile.model_validate(values)
    except ValidationError as error:
        problems = "; ".join(_describe(problem) for problem in error.errors())
        raise InputError(f"{source}: {problems}") from None


def _describe(problem: Any) -> str:
    # A union's branches add their type names to the location, which mean nothing to the reader.
    branches = ("function-", "constrained-", "literal[", "[key]")
    key = ".".join(str(part) for part in problem["loc"] if not str(part).startswith(branches))
    if problem["type"] == "extra_forbidden":
        return f"{key} is an unknown key"
    if problem["type"] == "missing":
        return f"{key} is missing"
    message = problem["msg"].removeprefix("Value error, ")
    typed = "" if isinstance(problem["input"], dict) else f" (got {problem['input']!r})"
    return f"{key}: {message}{typed}" if key else message
