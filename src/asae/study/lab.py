"""A study's centroids and fits. Experiments that ask for the same fit get the same one."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

import pandas as pd

from asae.activations.huge import huge_tokens_notice
from asae.activations.store import StoreSubset
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.job import FITTING_CODE
from asae.dictionaries.loading import ESTIMATORS, load
from asae.dictionaries.model_files import DESCRIPTION, is_saved
from asae.errors import InputError
from asae.runtime.code_identity import code_digest
from asae.runtime.devices import precision_name
from asae.runtime.files import digest, file_sha256, read_json, write_bytes
from asae.runtime.progress import progress
from asae.scores.comparison import pair_scores
from asae.study import costs, tasks
from asae.study.grid import Fit, Series, fits_of
from asae.study.methods import METHODS, uses_centroids
from asae.study.profile import Budget
from asae.study.stores import Stores
from asae.study.workers import Workers

Protocol = Literal["shared", "independent", "resampled", "disjoint"]
Scores = Mapping[str, float]
T = TypeVar("T")
N_SNAPSHOTS = 6
_TIDY_COLUMNS = "backbone method images n_components top_k max_steps batch_size metric sample value"
CONTEST_CODE = ("scores/arrays.py", "scores/identifiability.py", "scores/supervised.py", "study/contests.py")
log = logging.getLogger("asae")


class Lab(Stores):
    @cached_property
    def n_runs(self) -> int:
        return self.params.centroids.runs

    @cached_property
    def workers(self) -> Workers:
        return Workers(self.params.compute, self.root)

    def centroid_file(self, backbone: str, run: int) -> Path:
        return self.data / "centroids" / f"{backbone}-run{run}.safetensors"

    def distil(self, backbone: str, run: int, *, verbose: bool = True) -> Path:
        out = self.out / self.centroid_file(backbone, run).relative_to(self.data)
        out.parent.mkdir(parents=True, exist_ok=True)
        self._run(
            tasks.distil,
            self.train(backbone),
            n_centroids=self.params.centroids.n_centroids,
            seed=self.seed(run),
            device=self.params.compute.device,
            checkpoint=str(self.cache / "checkpoints"),
            out=str(out),
            verbose=verbose,
        )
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
        name, base = self.backbones[backbone].name, self.params.sae
        return (budget or base).on(name).settings(base.on(name), *self.shape(backbone))

    def estimator(self, method: str, **settings: Any) -> DictionaryEstimator:
        """An unfitted model of a named method, with the profile's δ, learning rate and device."""
        kind, fixed = METHODS[method]
        model = ESTIMATORS[kind](device=self.params.compute.device)
        shared = self.params.sae.model_dump(include={"delta", "learning_rate"} & model.get_params().keys())
        shared |= {"huge_tokens": "keep"} if hasattr(model, "huge_tokens") else {}
        return model.set_params(**shared | fixed | settings)

    @cached_property
    def _chosen_factors(self) -> dict[tuple[str, str], float]:
        chosen = self.result("rates").query("chosen")
        return {(row.backbone, row.method): float(row.factor) for row in chosen.itertuples()}

    def rate_factor(self, backbone: str, method: str) -> float:
        """What the search chose, if the profile asks for one. A method that it left out keeps its own rates."""
        factors = self.params.sae.rate_factors
        return factors[0] if len(factors) == 1 else self._chosen_factors.get((backbone, method), 1.0)

    def _specify(
        self,
        backbone: str,
        method: str,
        run: int,
        protocol: Protocol,
        budget: Budget | None,
        centroids: Path | None,
        settings: dict[str, Any],
        share: float = 1.0,
    ) -> Fit:
        if protocol not in get_args(Protocol):
            raise InputError(f"protocol={protocol!r} is unknown. Use one of {', '.join(get_args(Protocol))}.")
        if "rate_factor" not in settings:
            settings = settings | {"rate_factor": self.rate_factor(backbone, method)}
        model = self.estimator(method, **self.sizes(backbone, budget) | settings, random_state=self.seed(run))
        if all(getattr(model, key) == value for key, value in self.sizes(backbone).items()):
            model.set_params(n_snapshots=N_SNAPSHOTS)
        resample = run if protocol in ("resampled", "disjoint") else None
        half = share if protocol == "disjoint" else None
        if uses_centroids(method):
            count = self.params.centroids.n_centroids
            if half:  # a small part gets a centroid for every two tokens at most
                count = min(count, max(int(half * self.shape(backbone)[0] / 4), model.n_components or 1))
            model.set_params(n_centroids=count)
            if centroids is None and resample is None:
                centroids = self.centroid_file(backbone, 0 if protocol == "shared" else run)
        return Fit(backbone, type(model).__name__, tuple(model.settings().items()), resample, centroids, half)

    def series(
        self,
        backbone: str,
        method: str,
        protocol: Protocol = "independent",
        budget: Budget | None = None,
        *,
        n_runs: int | None = None,
        centroids: Sequence[Path] | None = None,
        share: float = 1.0,
        **settings: Any,
    ) -> Series:
        """Describe a method's runs, and fit nothing yet. `centroids` has a file for each run.

        shared: every run has run 0's centroids, as in the paper. independent: each has its own.
        resampled: each also has its own part of the training images.
        disjoint: `n_runs` pairs. The two runs of a pair see no image in common, and each sees `share` of its half.
        """
        group_size = 2 if protocol == "disjoint" else None
        fits = [
            self._specify(
                backbone, method, run, protocol, budget, centroids[run] if centroids else None, settings, share
            )
            for run in range((group_size or 1) * min(n_runs or self.n_runs, self.n_runs))
        ]
        return Series(backbone, method, tuple(fits), {"protocol": protocol}, group_size)

    def with_reruns(self, disjoint: Series) -> Series:
        """Each pair becomes three: its first run, that run again with a new seed, and its second."""
        fits: list[Fit] = []
        for pair, (first, second) in enumerate(disjoint.groups()):
            reseeded = dict(first.settings) | {"random_state": self.seed(2 * self.n_runs + pair)}
            fits += [first, replace(first, settings=tuple(reseeded.items())), second]
        return replace(disjoint, fits=tuple(fits), group_size=3)

    def _tokens(self, fit: Fit) -> StoreSubset:
        if fit.resample is None:
            return self.train(fit.backbone)
        return (
            self.half(fit.backbone, fit.resample, fit.half) if fit.half else self.resample(fit.backbone, fit.resample)
        )

    def folders(self, fits: Iterable[Fit]) -> dict[Fit, Path]:
        """Where each fit is kept: under a digest of its data, settings and code."""
        file_digest, folders = cache(file_sha256), {}
        for fit in fits:
            settings, start = dict(fit.settings), fit.centroids and file_digest(self.require(fit.centroids))
            identity = (fit.kind, settings, self._tokens(fit).fingerprint, start)
            arithmetic = self.workers.arithmetic[precision_name(settings["precision"])]
            folders[fit] = self.cache / "fits" / digest(identity, arithmetic, code_digest(*FITTING_CODE))
        return folders

    def _fit(self, fit: Fit, folder: Path, *, verbose: bool = True) -> None:
        if is_saved(folder):  # by another worker, in the meantime
            return
        self._run(
            tasks.fit,
            self._tokens(fit),
            kind=fit.kind,
            settings=dict(fit.settings) | {"device": self.params.compute.device},
            centroids=fit.centroids and str(fit.centroids),
            checkpoint=str(self.cache / "checkpoints"),
            out=str(folder),
            verbose=verbose,
        )

    def _load(self, fit: Fit, folder: Path) -> DictionaryEstimator:
        try:
            model = load(folder)
        except InputError:  # not fitted yet, or damaged
            log.info("fitting %s on %s, seed %d", fit.kind, fit.backbone, dict(fit.settings)["random_state"])
            self._fit(fit, folder)
            model = load(folder)
        return model.set_params(device=self.params.compute.device)

    def job_bytes(self, fits: Iterable[Fit]) -> float:
        return max((costs.memory_bytes(fit.estimator(), self.shape(fit.backbone)[1]) for fit in fits), default=0)

    def fit_all(self, grid: Iterable[Series]) -> None:
        """Run the fits that no experiment has run yet, side by side."""
        wanted = {folder: fit for fit, folder in self.folders(fits_of(grid)).items()}
        missing = [(fit, folder) for folder, fit in wanted.items() if not (folder / DESCRIPTION).exists()]
        if missing:
            # Long fits go first, so that no worker is left with one at the end.
            missing.sort(key=lambda job: -costs.fit_work(job[0].estimator(), *self.shape(job[0].backbone)))
            log.info("%d of %d fits to run", len(missing), len(wanted))
            self._spread(self._fit, missing, "fits", self.job_bytes(fit for fit, _ in missing))

    def models(self, series: Series) -> list[DictionaryEstimator]:
        self.fit_all([series])
        folders = self.folders(series.fits)
        return [self._load(fit, folders[fit]) for fit in series.fits]

    def score(self, grid: Sequence[Series], function: Callable[[list[Any], str], T]) -> list[T]:
        """`function(runs, backbone)` for each series, side by side. Series of the same fits share one call."""
        self.fit_all(grid)
        return self._score([(series.backbone, series.fits) for series in grid], function)

    def _score(self, groups: list[tuple[str, tuple[Fit, ...]]], function: Callable[[list[Any], str], T]) -> list[T]:
        distinct = list(dict.fromkeys(groups))
        folders = self.folders(fit for _, fits in distinct for fit in fits)
        jobs = [(function, backbone, [(fit, folders[fit]) for fit in fits]) for backbone, fits in distinct]
        size = self.job_bytes(folders)
        scores = dict(zip(distinct, self.workers.map(self._apply, jobs, "scoring", size), strict=True))
        return [scores[group] for group in groups]

    def _apply(self, function: Callable[[list[Any], str], T], backbone: str, fits: list[tuple[Fit, Path]]) -> T:
        return function([self._load(*located) for located in fits], backbone)

    def measure(
        self,
        grid: Sequence[Series],
        each: Callable[[Any, str], Scores] | None = None,
        pairs: Callable[[list[Any], str], Sequence[Scores]] | None = None,
    ) -> pd.DataFrame:
        """The tidy table of `each(model, backbone)` for every run, and `pairs(runs, backbone)` for every group."""
        self.fit_all(grid)
        alone = {}
        if each:
            fits = list(fits_of(grid))
            scores = self._score([(fit.backbone, (fit,)) for fit in fits], lambda runs, name: each(runs[0], name))
            alone = dict(zip(fits, scores, strict=True))
        groups = [(series.backbone, group) for series in grid for group in series.groups()]
        compared = iter(self._score(groups, pairs) if pairs else [[]] * len(groups))
        together = [[row for _ in series.groups() for row in next(compared)] for series in grid]
        tables = [
            self.tidy(series.backbone, series.method, series.fits[0].estimator(), part, **series.labels)
            for series, of_pairs in zip(grid, together, strict=True)
            for part in ([alone[fit] for fit in series.fits if each], of_pairs)
            if part
        ]
        return pd.concat(tables) if tables else pd.DataFrame(columns=_TIDY_COLUMNS.split())

    def held_out_fit(self, model: DictionaryEstimator, backbone: str) -> Scores:
        """The commonest `each`: R², error, L0 and dead codes on the held-out images."""
        return model.summarise(self.held_out(backbone))

    @staticmethod
    def agreement(runs: list[DictionaryEstimator], _backbone: str) -> Sequence[Scores]:
        """The commonest `pairs`: the paper's stability and max cosine."""
        return pair_scores(runs)

    def fit(
        self,
        backbone: str,
        method: str,
        run: int = 0,
        protocol: Protocol = "independent",
        budget: Budget | None = None,
        centroids: Path | None = None,
        **settings: Any,
    ) -> DictionaryEstimator:
        """Load one run of a `series`. If no experiment has fitted it, this process does, with all its threads."""
        fit = self._specify(backbone, method, run, protocol, budget, centroids, settings)
        return self._load(fit, self.folders([fit])[fit])

    def runs(
        self, backbone: str, method: str, protocol: Protocol, budget: Budget | None = None, **settings: Any
    ) -> list[DictionaryEstimator]:
        return [self.fit(backbone, method, run, protocol, budget, **settings) for run in range(self.n_runs)]

    def remembered_file(self, identity: Any) -> Path:
        key = digest(identity, code_digest(*FITTING_CODE, *CONTEST_CODE))
        return self.cache / "rows" / f"{key}.json"

    def remember(self, identity: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        """`compute(*arguments)`, kept as JSON: for fits too small to save. `identity` covers data and settings."""
        if read_json(path := self.remembered_file(identity)) is None:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(path, json.dumps(compute(*arguments)).encode(), contested=True)
        return json.loads(path.read_bytes())

    def model_folder(self, method: str, run: int) -> Path:
        """Where the training stage publishes the lead backbone's models."""
        return self.out / "models" / f"{method.lower().removesuffix(' (ours)').replace(' ', '-')}-run{run}"

    def tidy(
        self,
        backbone: str,
        method: str,
        model: DictionaryEstimator,
        scores: Iterable[Mapping[str, float]],
        **labels: Any,
    ) -> pd.DataFrame:
        """One row a measurement. `scores` has a mapping per run or pair of runs; `model` gives their sizes."""
        described = {"backbone": backbone, "method": method, **labels, "images": len(self.train(backbone).images)}
        described |= {key: getattr(model, key) for key in self.sizes(backbone)}
        rows = [
            described | {"metric": metric, "sample": sample, "value": value}
            for sample, measured in enumerate(scores)
            for metric, value in measured.items()
        ]
        return pd.DataFrame(rows)
