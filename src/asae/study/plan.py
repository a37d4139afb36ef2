"""`make plan`: each stage's fits, disk and time, before anything long starts.

It runs the cells of each notebook up to the one tagged `grid`, against a lab that knows shapes and needs no data.
"""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import numpy as np
import torch
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

from asae.activations.backbone import Backbone
from asae.activations.store import MANIFEST, ActivationStore
from asae.dictionaries import costs
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.model_files import DESCRIPTION
from asae.errors import InputError
from asae.images import caltech, sample
from asae.images.folder import list_images, split_images
from asae.runtime.devices import pick_device, pick_dtype
from asae.runtime.kernels import linear
from asae.runtime.workers import limited_threads
from asae.study.cache import rows_file
from asae.study.contests import Contest
from asae.study.lab import Lab, Series, fits_of
from asae.study.stages import read_stages


def _seconds(action: Callable[[], torch.Tensor]) -> float:
    """The second of two runs. Reading a number makes a GPU finish."""
    for _ in range(2):
        started = time.perf_counter()
        float(action().flatten()[0])
    return time.perf_counter() - started


class Line(NamedTuple):
    stage: str
    unit: str
    done: int
    to_do: int
    disk: float  # bytes still to write
    seconds: float


class _Measured(NamedTuple):
    tokens: int  # an image
    width: int
    has_cls: bool
    has_head: bool
    size: int
    seconds: float  # an image


class Planner(Lab):
    @cached_property
    def paths(self) -> list[str] | None:
        folder = self.own_images()
        if folder is None or (self.params.images.source == "caltech" and caltech.find_classes(folder)):
            return None
        return list_images(folder)

    @cached_property
    def n_images(self) -> int:
        settings = self.params.images
        if self.paths:
            return len(self.paths)
        if settings.source == "folder" and "count" not in settings.model_fields_set:
            raise InputError("images.source is 'folder', so name one with IMAGES=<folder>, or give images.count.")
        return {"sample": sample.COUNT, "caltech": caltech.COUNT}.get(settings.source, settings.count)

    @cached_property
    def n_held_out(self) -> int:
        return len(split_images(self.n_images, self.params.images.held_out, self.params.seed)[1])

    @cached_property
    def measured(self) -> dict[str, _Measured]:
        return {backbone: self._measure(backbone) for backbone in self.extracted_backbones}

    def _measure(self, backbone: str) -> _Measured:
        try:
            model = Backbone(**self.model_options(backbone), shape_only=True)
        except InputError:  # some networks show no grid until they are trained
            model = Backbone(**self.model_options(backbone))
        tokens = model.grid[0] * model.grid[1] if self.params.extraction.tokens == "patch" else 1
        has_head, size = model.head() is not None, model.crop.size
        pictures = np.random.default_rng(0).integers(0, 256, (4, size, size, 3), dtype=np.uint8)
        model.choose_precision(self.params.extraction.precision, list(pictures[:1]))
        seconds = _seconds(lambda: model(pictures).patches) / len(pictures)
        return _Measured(tokens, model.width, model.has_cls, has_head, size, seconds)

    def is_extracted(self, backbone: str) -> bool:
        """Whether the store is that of these images and settings, going by names and sizes."""
        try:
            store, split, model = self.store(backbone), self.load_split(), self.measured[backbone]
        except InputError:
            return False
        listed = {*store.paths, *store.skipped}
        same_images = listed == set(self.paths) if self.paths else len(listed) == self.n_images
        same_tokens = (store.tokens_per_image, store.width, store.crop.size) == (model.tokens, model.width, model.size)
        return same_images and same_tokens and len(split["held_out"]) == self.n_held_out

    @cached_property
    def extracted(self) -> set[str]:
        return set(filter(self.is_extracted, self.extracted_backbones))

    def shape(self, backbone: str) -> tuple[int, int]:
        if backbone in self.extracted:
            return super().shape(backbone)
        model = self.measured[backbone]
        return (self.n_images - self.n_held_out) * model.tokens, model.width

    def has_head(self, backbone: str) -> bool:
        return self.measured[backbone].has_head

    def has_cls(self, backbone: str) -> bool:
        return self.measured[backbone].has_cls

    def rate_factor(self, backbone: str, method: str) -> float:
        """A fit costs the same at any rate, so the search need not have run."""
        with suppress(InputError):
            return super().rate_factor(backbone, method)
        return 1.0

    def grid_of(self, notebook: str | None) -> list[Any]:
        cells = nbformat.read(self.root / "notebooks" / f"{notebook}.ipynb", 4).cells if notebook else []
        last = next((index for index, cell in enumerate(cells) if "grid" in cell.metadata.get("tags", [])), -1)
        shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
        shell.user_ns["grid"] = []
        for cell in cells[: last + 1]:
            if cell.cell_type == "code":
                if not shell.run_cell(cell.source, silent=True).success:
                    raise InputError(f"{notebook} failed before the end of its `grid` cell, as shown above.")
                shell.user_ns["Lab"] = lambda *_: self
        return shell.user_ns["grid"]


class Plan:
    def __init__(self, lab: Planner) -> None:
        self.lab, device = lab, pick_device(lab.params.compute.device)
        self.counted: set[Any] = set()
        # All work is counted in the multiply-adds of a dense product, and one such product is timed.
        square = torch.randn(side := 1024 if device.type == "cpu" else 8192, side).to(
            device, pick_dtype("auto", device)
        )
        with limited_threads(lab.params.compute.threads):
            self.speed = side**3 / _seconds(lambda: linear(square, square))
        for backbone in lab.backbones:
            lab.params.check_sizes(*lab.shape(backbone), lab.entry(backbone).name)

    def lines(self) -> Iterator[Line]:
        yield self._extraction()
        yield self._centroids()
        for stage in read_stages(self.lab.root):
            if grid := self.lab.grid_of(stage.notebook):
                yield (self._fits if isinstance(grid[0], Series) else self._contests)(stage.name, grid)

    def _extraction(self) -> Line:
        lab = self.lab
        waiting = [model for backbone, model in lab.measured.items() if backbone not in lab.extracted]
        number_bytes = 4 if lab.params.extraction.precision == "float32" else 2
        disk = sum((model.tokens + model.has_cls) * model.width * number_bytes for model in waiting) * lab.n_images
        seconds = sum(model.seconds for model in waiting) * lab.n_images
        return Line("activations", "stores", len(lab.extracted), len(waiting), disk, seconds)

    def _kmeans_seconds(self, backbone: str) -> float:
        (n_tokens, width), count = self.lab.shape(backbone), self.lab.params.centroids.n_centroids
        return costs.kmeans_tokens(n_tokens, count) * count * width / self.speed

    def _centroids(self) -> Line:
        lab = self.lab
        runs = [(backbone, run) for backbone in lab.backbones for run in range(lab.n_runs)]
        waiting = [name for name, run in runs if not (name in lab.extracted and lab.centroid_file(name, run).exists())]
        # Each is kept twice: as the stage's output, and as a checkpoint.
        disk = sum(8 * lab.params.centroids.n_centroids * lab.shape(backbone)[1] for backbone in waiting)
        seconds = sum(map(self._kmeans_seconds, waiting)) / lab.workers.count()
        return Line("centroids", "K-Means", len(runs) - len(waiting), len(waiting), disk, seconds)

    def _fits(self, stage: str, grid: list[Series]) -> Line:
        """A fit that several stages use counts for the first."""
        lab, fits = self.lab, [fit for fit in fits_of(grid) if fit not in self.counted]
        self.counted.update(fits)
        known = [fit for fit in fits if fit.backbone in lab.extracted and (not fit.centroids or fit.centroids.exists())]
        known = [fit for fit in known if not fit.more_images or (lab.more_store(fit.backbone) / MANIFEST).exists()]
        done = {fit for fit, folder in lab._folders(known).items() if (folder / DESCRIPTION).exists()}
        waiting = [fit for fit in fits if fit not in done]
        disk = seconds = 0.0
        for fit in waiting:
            backbone, model = lab.measured[fit.backbone], fit.estimator()
            disk += costs.disk_bytes(model, backbone.width)
            scoring = lab.n_held_out * backbone.tokens * costs.token_work(model, backbone.width)
            seconds += (costs.fit_work(model, *lab.shape(fit.backbone)) + scoring) / self.speed
        resampled = {(fit.backbone, fit.resample, fit.half) for fit in waiting if fit.resample is not None}
        seconds += sum(self._kmeans_seconds(backbone) * (half / 2 if half else 1) for backbone, _, half in resampled)
        return Line(stage, "fits", len(done), len(waiting), disk, seconds / lab.workers.count(lab._job_bytes(waiting)))

    def _contests(self, stage: str, grid: list[Contest]) -> Line:
        lab, settings = self.lab, self.lab.params.identifiability
        n_collages = settings.collages * len({contest.number for contest in grid})
        n_done = n_to_do = 0
        disk = extracting = fitting = 0.0
        for backbone in lab.collage_backbones:
            model = lab.measured[backbone]
            fingerprint, size = "", settings.image_size or model.size
            with suppress(InputError):
                store = ActivationStore(lab.collage_store(backbone))
                fingerprint = store.fingerprint if (len(store), store.crop.size) == (n_collages, size) else ""
            if not fingerprint and backbone not in self.counted:
                self.counted.add(backbone)
                extracting += n_collages * model.seconds * (size / model.size) ** 2
                kept = model.tokens * (size / model.size) ** 2 if backbone == lab.collage_backbones[0] else 1
                disk += n_collages * 2 * model.width * kept
            # A variation can repeat another contest, and is then played once.
            own = (one for one in grid if one.backbone == backbone)
            for file, contest in {rows_file(lab.cache, one.identity(fingerprint)): one for one in own}.items():
                if (backbone, file) in self.counted:
                    continue
                self.counted.add((backbone, file))
                n_done += len(contest.candidates) * file.exists()
                n_to_do += len(contest.candidates) * (not file.exists())
                ours = [one for one in contest.candidates if isinstance(one, DictionaryEstimator) and not file.exists()]
                fitting += sum(costs.fit_work(one, settings.collages, model.width) for one in ours) / self.speed
        return Line(stage, "fits", n_done, n_to_do, disk, extracting + fitting / lab.workers.count())


def _in_units(amount: float, units: dict[str, float]) -> str:
    name = next((name for name, size in units.items() if amount >= 2 * size), list(units)[-1])
    return f"{amount / units[name]:,.0f} {name}" if amount else "-"


def _disk(n_bytes: float) -> str:
    return _in_units(n_bytes, {"TB": 1e12, "GB": 1e9, "MB": 1e6})


def _row(line: Line) -> str:
    time = _in_units(line.seconds, {"years": 365 * 86400, "days": 86400, "h": 3600, "min": 60, "s": 1})
    return f"{line.stage:<24}{line.unit:<9}{line.done:>6,}{line.to_do:>7,}{_disk(line.disk):>11}{time:>11}"


def print_plan(profile: str | None = None, images: str = "") -> None:
    lab = Planner(profile)
    if profile:  # as `make figures` would select them
        lab.named_images = lab.root / Path(images).expanduser() if images else None
    compute = lab.params.compute
    print(f"Profile {lab.name}: {lab.n_images:,} images. Timing this machine.", flush=True)
    plan, lines = Plan(lab), []
    print(f"\n{'stage':<33}{'done':>6}{'to do':>7}{'disk':>11}{'time':>11}")
    for line in plan.lines():
        lines.append(line)
        print(_row(line), flush=True)
    fits = [line for line in lines if line.unit == "fits"]
    disk, seconds = sum(line.disk for line in lines), sum(line.seconds for line in lines)
    print(_row(Line("total", "fits", sum(one.done for one in fits), sum(one.to_do for one in fits), disk, seconds)))
    print(
        f"\nFor up to {lab.workers.count()} workers of {compute.threads} thread(s) on this machine"
        f"{', not for your cluster' if compute.dask or compute.launcher else ''}. Times are rough, "
        "and leave out making pictures, scikit-learn's fits, starting notebooks and drawing."
    )
    if disk > (free := shutil.disk_usage(lab.root).free):
        print(f"That does not fit: {_disk(free)} of disk is free.")
