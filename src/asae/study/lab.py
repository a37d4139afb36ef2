"""Fit and measure lists of estimators, side by side. Experiments that ask for the same fit get the same one."""

import json
import logging
import re
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal, Self, TypeVar, get_args

import pandas as pd

from asae.activations.huge import huge_tokens_notice
from asae.activations.tokens import Tokens
from asae.dictionaries import costs
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.foreign import Foreign
from asae.dictionaries.loading import ESTIMATORS, load_as
from asae.dictionaries.model_files import DESCRIPTION, is_saved
from asae.errors import InputError
from asae.runtime.devices import precision_name
from asae.runtime.files import digest, file_sha256, write_json
from asae.runtime.progress import progress
from asae.runtime.workers import Workers
from asae.scores.comparison import pair_scores
from asae.scores.scoring import Images, score_pairs, score_run
from asae.study.cache import distil_into, fit_folder, fit_into
from asae.study.data import Data
from asae.study.methods import METHODS
from asae.study.own_methods import own_estimator
from asae.study.profile import Budget

Protocol = Literal["shared", "independent", "resampled", "disjoint"]
Scores = Mapping[str, float]
T = TypeVar("T")
N_SNAPSHOTS = 6
_KINDS = ESTIMATORS | {"Foreign": Foreign}
_SIZES = ("n_components", "top_k", "max_steps", "batch_size")
log = logging.getLogger("asae")


@dataclass(frozen=True)
class Fit:
    """One run. Equal fits are the same model, whatever their experiments call them."""

    backbone: str
    kind: str
    settings: tuple[tuple[str, Any], ...]
    resample: int | None = None  # the run whose part of the training images it sees, if not all of them
    centroids: Path | None = None
    half: float | None = None  # if that part is a disjoint half: the share of it that is used
    saved: Path | None = None  # where an earlier stage put it
    kmeans_seed: int | None = None  # another run's, whose centroids it shares, if no file holds them
    more_images: bool = False  # whether it also sees those of `plausibility.more_images`

    def estimator(self) -> DictionaryEstimator:
        return _KINDS[self.kind](**dict(self.settings))


@dataclass(frozen=True)
class Series:
    """The runs of one method at one setting, and the labels and sizes of their rows in a table."""

    backbone: str
    method: str
    fits: tuple[Fit, ...]
    labels: Mapping[str, Any]
    sizes: Mapping[str, int]
    group_size: int | None = None  # runs are compared within consecutive groups of this size, or else all together

    @property
    def name(self) -> str:
        """What `make method` calls its rows."""
        return self.labels.get("variation", self.method)

    @property
    def has_snapshots(self) -> bool:
        return bool(dict(self.fits[0].settings).get("n_snapshots"))

    def groups(self) -> list[tuple[Fit, ...]]:
        size = self.group_size or len(self.fits)
        return [self.fits[first : first + size] for first in range(0, len(self.fits), size)]

    def labelled(self, *, method: str | None = None, **labels: Any) -> Self:
        return replace(self, method=method or self.method, labels=labels)


def fits_of(grid: Iterable[Series]) -> list[Fit]:
    """Each once, in order."""
    return list(dict.fromkeys(fit for series in grid for fit in series.fits))


class Lab(Data):
    @property
    def n_runs(self) -> int:
        return self.params.centroids.runs

    @cached_property
    def workers(self) -> Workers:
        return Workers(self.root, **self.params.compute.model_dump())

    def centroid_file(self, backbone: str, run: int) -> Path:
        return self.data / "centroids" / f"{backbone}-run{run}.safetensors"

    def distil(self, backbone: str, run: int, *, verbose: bool = True) -> Path:
        out = self.out / self.centroid_file(backbone, run).relative_to(self.data)
        options = self.params.centroids.n_centroids, self.seed(run), self.params.compute.device, self.cache, verbose
        self._launch(distil_into, out, self.train(backbone), *options)
        return out

    def distil_all(self) -> dict[str, list[Path]]:
        """Every run's centroids, for each backbone."""
        for backbone in self.backbones:
            if notice := huge_tokens_notice(self.train(backbone)):
                log.warning("%s: %s The study keeps them, as the paper does.", backbone, notice)
        jobs = [(backbone, run) for backbone in self.backbones for run in range(self.n_runs)]
        most = max(self.shape(backbone)[1] for backbone in self.backbones) * self.params.centroids.n_centroids
        files = iter(self._spread(self.distil, jobs, "K-Means", 4 * 8 * most))
        return {backbone: list(islice(files, self.n_runs)) for backbone in self.backbones}

    def _spread(self, task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], label: str, size: float) -> list[Any]:
        """A launcher gives each job all of its ranks. Otherwise the jobs run side by side, under one bar."""
        if self.params.compute.launcher:
            return [task(*job) for job in progress(jobs, label)]
        return self.workers.map(partial(task, verbose=False), jobs, label, size)

    def sizes(self, backbone: str, budget: Budget | None = None) -> dict[str, int]:
        """The atoms, active codes, steps and batch size that a section of the profile gives, by default `sae`."""
        name, base = self.entry(backbone).name, self.params.sae
        return (budget or base).on(name).settings(base.on(name), *self.shape(backbone))

    def estimator(self, method: str, **settings: Any) -> DictionaryEstimator:
        """A named method, unfitted, with the profile's δ and rate. One that the profile adds keeps its own settings."""
        shared = self.params.sae.model_dump(include={"delta", "learning_rate"}) | {"huge_tokens": "keep"}
        shared["device"] = self.params.compute.device
        if method in self.params.methods:
            return own_estimator(self, method, shared | settings)
        if method not in METHODS:
            raise InputError(
                f"There is no method {method!r}. Use one of {', '.join([*METHODS, *self.params.methods])}."
            )
        model = ESTIMATORS[METHODS[method].estimator.removeprefix("asae.")]()
        shared = {key: value for key, value in shared.items() if hasattr(model, key)}
        return model.set_params(**{**shared, **METHODS[method].parameters, **settings})

    def follows(self, method: str, key: str) -> bool:
        """Whether the method lets the study choose this setting."""
        return getattr(self.estimator(method, **{key: 1}), key) != getattr(self.estimator(method, **{key: 2}), key)

    def uses_centroids(self, method: str) -> bool:
        """Only these methods differ between the shared and the independent protocol."""
        return self.estimator(method)._uses_centroids()

    def rate_factor(self, backbone: str, method: str) -> float:
        """What the search chose, if the profile asks for one. A method that it left out keeps its own rates."""
        factors = self.params.sae.rate_factors
        return factors[0] if len(factors) == 1 else self._chosen_factors.get((backbone, method), 1.0)

    @cached_property
    def _chosen_factors(self) -> dict[tuple[str, str], float]:
        chosen = self.result("rates").query("chosen")
        return {(row.backbone, row.method): float(row.factor) for row in chosen.itertuples()}

    def series(
        self,
        backbone: str,
        method: str,
        protocol: Protocol = "independent",
        budget: Budget | None = None,
        *,
        estimator: DictionaryEstimator | None = None,
        n_runs: int | None = None,
        centroids: Sequence[Path] | None = None,
        share: float = 1.0,
        more_images: bool = False,
        **settings: Any,
    ) -> Series:
        """Describe the runs of `estimator`, or else of the named method at `budget`'s sizes. Nothing is fitted yet.

        Each run gets its seed, its centroids (`centroids` has a file for each), and the method's searched rates.

        shared: every run has run 0's centroids, as in the paper. independent: each has its own.
        resampled: each also has its own part of the training images.
        disjoint: `n_runs` pairs. The two runs of a pair see no image in common, and each sees `share` of its half.
        """
        if protocol not in get_args(Protocol):
            raise InputError(f"protocol={protocol!r} is unknown. Use one of {', '.join(get_args(Protocol))}.")
        if more_images and protocol in ("resampled", "disjoint"):
            raise InputError(f"protocol={protocol!r} divides the study's own images, so it cannot have more_images.")
        if "rate_factor" not in settings:
            settings["rate_factor"] = self.rate_factor(backbone, method)
        if estimator is not None:
            own = {"learning_rate": getattr(estimator, "learning_rate", None) or self.params.sae.learning_rate}
            own = own if hasattr(estimator, "learning_rate") else {}
            settings = estimator.get_params() | own | {"huge_tokens": "keep"} | settings
        asked = self.sizes(backbone, budget) | settings
        half, group_size = (share, 2) if protocol == "disjoint" else (None, None)
        fits = []
        for run in range((group_size or 1) * (n_runs or self.n_runs)):
            build = partial(self.estimator, method) if estimator is None else type(estimator)
            model = build(**asked | {"random_state": self.seed(run)})
            sizes = {key: asked[key] if (own := getattr(model, key)) is None else own for key in _SIZES}
            if sizes == self.sizes(backbone) and hasattr(model, "n_snapshots"):
                model.set_params(n_snapshots=N_SNAPSHOTS)
            resample = run if protocol in ("resampled", "disjoint") else None
            start, kmeans_seed = centroids[run] if centroids else None, None
            if model._uses_centroids():
                count = self.params.centroids.n_centroids
                if half:  # a small part gets a centroid for every two tokens at most
                    count = min(count, max(int(half * self.shape(backbone)[0] / 4), sizes["n_components"]))
                model.set_params(n_centroids=model.get_params()["n_centroids"] or count)
                if start is None and resample is None:
                    owner = 0 if protocol == "shared" else run
                    is_found = not more_images and self._has_centroids_for(backbone, model, owner)
                    start = self.centroid_file(backbone, owner) if is_found else None
                    kmeans_seed = self.seed(owner) if start is None and owner != run else None
            described = backbone, type(model).__name__, tuple(model.settings().items())
            fits.append(Fit(*described, resample, start, half, kmeans_seed=kmeans_seed, more_images=more_images))
        return Series(backbone, method, tuple(fits), {"protocol": protocol}, sizes, group_size)

    def _has_centroids_for(self, backbone: str, model: DictionaryEstimator, run: int) -> bool:
        """Whether the centroids stage found those that this model would. If not, its fit runs K-Means."""
        settings = model.settings()
        same_space = settings["standardisation"] == "feature" and settings.get("huge_tokens") != "shrink"
        same_size = settings["n_centroids"] == self.params.centroids.n_centroids
        return same_space and same_size and run < self.n_runs and backbone in self.backbones

    def with_reruns(self, disjoint: Series) -> Series:
        """Each pair becomes three: its first run, that run again with a new seed, and its second."""
        fits: list[Fit] = []
        for pair, (first, second) in enumerate(disjoint.groups()):
            reseeded = dict(first.settings) | {"random_state": self.seed(2 * self.n_runs + pair)}
            fits += [first, replace(first, settings=tuple(reseeded.items())), second]
        return replace(disjoint, fits=tuple(fits), group_size=3)

    def _tokens(self, fit: Fit) -> Tokens:
        if fit.resample is None:
            return self.with_more(fit.backbone) if fit.more_images else self.train(fit.backbone)
        if fit.half:
            return self.half(fit.backbone, fit.resample, fit.half)
        return self.resample(fit.backbone, fit.resample)

    def _folders(self, fits: Iterable[Fit]) -> dict[Fit, Path]:
        file_digest = cache(file_sha256)

        def in_cache(fit: Fit) -> Path:
            settings = dict(fit.settings)
            start = file_digest(self.require(fit.centroids)) if fit.centroids else fit.kmeans_seed
            arithmetic = self.workers.arithmetic[precision_name(settings.get("precision", "auto"))]
            return fit_folder(self.cache, (fit.kind, settings, self._tokens(fit).fingerprint, start, arithmetic))

        return {fit: fit.saved or in_cache(fit) for fit in fits}

    def _fit(self, fit: Fit, folder: Path, *, verbose: bool = True) -> None:
        if is_saved(folder):  # by another worker, in the meantime
            return
        model = fit.estimator().set_params(device=self.params.compute.device, verbose=verbose)
        job = folder, model, self._tokens(fit), fit.centroids or fit.kmeans_seed, self.cache
        if isinstance(model, Foreign):  # it knows nothing of ranks
            fit_into(*job)
        else:
            self._launch(fit_into, *job)

    def _load(self, fit: Fit, folder: Path) -> DictionaryEstimator:
        if not fit.saved and not is_saved(folder):  # not fitted yet, or damaged
            log.info("fitting %s on %s", fit.kind, fit.backbone)
            self._fit(fit, folder)
        return load_as(folder, _KINDS).set_params(device=self.params.compute.device)

    def _job_bytes(self, fits: Iterable[Fit]) -> float:
        return max((costs.memory_bytes(fit.estimator(), self.shape(fit.backbone)[1]) for fit in fits), default=0)

    def _computed(self, grid: Iterable[Series]) -> list[Series]:
        """Without repeats, which arise where a method's own setting overrides one that the grid varies."""
        distinct = {(one.method, one.fits, repr((one.labels, one.sizes))): one for one in grid}
        return [series for series in distinct.values() if self.is_computed(series.name, series.backbone)]

    def fit_all(self, grid: Iterable[Series]) -> None:
        """Run the fits that no experiment has run yet, side by side."""
        wanted = {folder: fit for fit, folder in self._folders(fits_of(self._computed(grid))).items() if not fit.saved}
        missing = [(fit, folder) for folder, fit in wanted.items() if not (folder / DESCRIPTION).exists()]
        if missing:
            # Long fits go first, so that no worker is left with one at the end.
            missing.sort(key=lambda job: -costs.fit_work(job[0].estimator(), *self.shape(job[0].backbone)))
            log.info("%d of %d fits to run", len(missing), len(wanted))
            self._spread(self._fit, missing, "fits", self._job_bytes(fit for fit, _ in missing))

    def models(self, series: Series) -> list[DictionaryEstimator]:
        self.fit_all([series])
        folders = self._folders(series.fits)
        return [self._load(fit, folders[fit]) for fit in series.fits]

    def model_folder(self, method: str, run: int, *groups: str) -> Path:
        name = re.sub(r"[^a-z0-9]+", "-", method.lower().removesuffix(" (ours)")).strip("-")
        name += "" if method in METHODS else f"-{digest(method)[:6]}"
        return self.out.joinpath("models", *groups, f"{name}-run{run}")

    def save_models(self, grid: Iterable[Series], group: str = "") -> None:
        """Fit, and write to models/<group>/ each distinct model, with an index of the series that they belong to."""
        self.fit_all(grid := self._computed(grid))
        places: dict[Fit, Path] = {}
        for series in grid:
            groups = (group, series.labels["protocol"]) if group else ()
            for run, (fit, model) in enumerate(zip(series.fits, self.models(series), strict=True)):
                if places.setdefault(fit, folder := self.model_folder(series.method, run, *groups)) == folder:
                    shutil.rmtree(folder, ignore_errors=True)
                    model.save(folder)
        home = self.out / "models" / group
        home.mkdir(parents=True, exist_ok=True)
        index = [vars(one) | {"fits": [places[fit].relative_to(home).as_posix() for fit in one.fits]} for one in grid]
        write_json(home / "index.json", index)

    def saved_models(self, group: str = "") -> list[Series]:
        """The series that `save_models` wrote: a trial's, if `results` names one, or else the pipeline's."""
        trial = self._given_results().parent / "models" / group
        home = trial if trial.exists() else self.require(self.data / "models" / group)

        def saved(backbone: str, folder: Path) -> Fit:
            described = json.loads(self.require(folder / DESCRIPTION).read_bytes())
            return Fit(backbone, described["class"], tuple(described["parameters"].items()), saved=folder)

        return [
            Series(**one | {"fits": tuple(saved(one["backbone"], home / name) for name in one["fits"])})
            for one in json.loads(self.require(home / "index.json").read_bytes())
        ]

    def score(self, grid: Sequence[Series], function: Callable[[list[Any], str], T]) -> list[T]:
        """`function(runs, backbone)` for each series, side by side. Series of the same fits share one call."""
        self.fit_all(grid)
        return self._score([(series.backbone, series.fits) for series in grid], function)

    def _score(self, groups: list[tuple[str, tuple[Fit, ...]]], function: Callable[[list[Any], str], T]) -> list[T]:
        distinct = list(dict.fromkeys(groups))
        folders = self._folders(fit for _, fits in distinct for fit in fits)
        jobs = [(function, backbone, [(fit, folders[fit]) for fit in fits]) for backbone, fits in distinct]
        size = self._job_bytes(folders)
        scores = dict(zip(distinct, self.workers.map(self._apply, jobs, "scoring", size), strict=True))
        return [scores[group] for group in groups]

    def _apply(self, function: Callable[[list[Any], str], T], backbone: str, fits: list[tuple[Fit, Path]]) -> T:
        return function([self._load(*located) for located in fits], backbone)

    def measure(
        self,
        grid: Sequence[Series],
        each: str | Callable[[Any, str], Scores] | None = None,
        pairs: str | Callable[[list[Any], str], Sequence[Scores]] | None = None,
    ) -> pd.DataFrame:
        """The tidy table of `each(model, backbone)` for every run, and `pairs(runs, backbone)` for every group.

        "table1", "audit" or "geometry" in place of a function stands for that table's measures.
        """
        labels = dict.fromkeys(label for series in grid for label in series.labels)
        self.fit_all(grid := self._computed(grid))
        each = partial(self._score_run, each) if isinstance(each, str) else each
        pairs = partial(self._score_pairs, pairs) if isinstance(pairs, str) else pairs
        alone = {}
        if each:
            fits = fits_of(grid)
            scores = self._score([(fit.backbone, (fit,)) for fit in fits], lambda runs, name: each(runs[0], name))
            alone = dict(zip(fits, scores, strict=True))
        groups = [(series.backbone, group) for series in grid for group in series.groups()]
        compared = iter(self._score(groups, pairs) if pairs else [[]] * len(groups))
        rows = []
        for series in grid:
            described = {"backbone": series.backbone, "method": series.method, **series.labels}
            described |= {"images": len(self.train(series.backbone)), **{key: series.sizes[key] for key in _SIZES}}
            if dict(series.fits[0].settings)["n_components"] is None:  # it decides that by itself
                described["n_components"] = len(self.models(series)[0].components_)
            of_runs = [alone[fit] for fit in series.fits if each]
            for part in (of_runs, [row for _ in series.groups() for row in next(compared)]):
                rows += [
                    described | {"metric": metric, "sample": sample, "value": value}
                    for sample, measured in enumerate(part)
                    for metric, value in measured.items()
                ]
        columns = ["backbone", "method", *labels, "images", *_SIZES, "metric", "sample", "value"]
        return pd.DataFrame(rows) if rows else pd.DataFrame(columns=columns)

    def _images(self, backbone: str) -> Images:
        return Images(self.train(backbone), self.train(backbone, capped=True), self.held_out(backbone, capped=True))

    def _score_run(self, table: str, model: DictionaryEstimator, backbone: str) -> Scores:
        return score_run(table, model, self._images(backbone))

    def _score_pairs(self, table: str, runs: list[DictionaryEstimator], backbone: str) -> Sequence[Scores]:
        return score_pairs(table, runs, self._images(backbone), self.seed(0))

    def held_out_fit(self, model: DictionaryEstimator, backbone: str) -> Scores:
        """The commonest `each`: R², error, L0 and dead codes on the held-out images."""
        return model.summarise(self.held_out(backbone))

    @staticmethod
    def agreement(runs: list[DictionaryEstimator], _backbone: str) -> Sequence[Scores]:
        """The commonest `pairs`: the paper's stability and max cosine."""
        return pair_scores(runs)
