"""Fit several runs side by side. A run that has finished is kept until all have."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

import joblib
from sklearn.base import clone

from asae.activations.tokens import Tokens
from asae.commands.model_folder import remove_run
from asae.dictionaries.costs import memory_bytes
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.model_files import is_saved
from asae.runtime import distributed
from asae.runtime.code_identity import code_up_to
from asae.runtime.files import digest
from asae.runtime.progress import show_log
from asae.runtime.workers import Workers

log = logging.getLogger("asae")


def fit_runs(model: DictionaryEstimator, data: Sequence[Tokens], checkpoints: Path) -> list[Path]:
    """Run i is fitted on `data[i]`, with the model's seed plus i. Returns the folders that hold them."""
    checkpoints = checkpoints.absolute()  # joblib reuses its workers, which stay in their first directory
    models = [model, *(clone(model).set_params(random_state=model.random_state + i) for i in range(1, len(data)))]
    folders = [
        checkpoints
        / f"run-{digest(run.settings(), tokens.fingerprint, tokens.is_by_image, code_up_to('dictionaries'))}"
        for run, tokens in zip(models, data, strict=True)
    ]
    jobs = [job for job in zip(models, data, folders, strict=True) if not is_saved(job[2])]
    distributed.barrier()  # all ranks must find the same runs unfinished
    if len(jobs) < len(models):
        log.info("Resuming: %d of %d runs are finished", len(models) - len(jobs), len(models))
    if len(models) == 1 or distributed.world_size() > 1:  # ranks share each fit instead
        for job in jobs:
            _fit(*job)
    else:
        _side_by_side(jobs, max(1, joblib.cpu_count() // len(models)))
    distributed.barrier()
    return folders


def _side_by_side(jobs: list[tuple[DictionaryEstimator, Tokens, Path]], threads: int) -> None:
    if not jobs:
        return
    model, tokens, _ = jobs[0]
    sizes = dict(zip(("n_components", "top_k", "n_centroids"), model.check_sizes(*tokens.shape), strict=True))
    job_bytes = memory_bytes(clone(model).set_params(**{key: n for key, n in sizes.items() if n}), tokens.width)
    workers = Workers(device=str(model.device), threads=threads)
    for index, (run, *_) in enumerate(jobs):
        # Runs that go together keep pace, so one bar speaks for them.
        run.set_params(verbose=index % workers.count(job_bytes) == 0)
    workers.map(_fit, jobs, "runs", job_bytes, advice="use fewer --runs or a smaller --n-components")


def _fit(model: DictionaryEstimator, tokens: Tokens, folder: Path) -> None:
    show_log()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message) if distributed.is_leader() else None
        model.fit(tokens, checkpoint=folder.parent)
    if distributed.is_leader():
        remove_run(folder)  # a damaged one
        model.save(folder)
