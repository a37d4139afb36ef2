"""The pipeline's long jobs. Each runs in this process, or on every rank that a launcher starts."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import psutil
from sklearn.exceptions import ConvergenceWarning

from asae.activations.extraction import extract
from asae.activations.store import ActivationStore, StoreSubset
from asae.activations.tokens import Standardised
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.job import Job
from asae.dictionaries.loading import ESTIMATORS
from asae.dictionaries.model_files import is_saved
from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.devices import pick_device, pick_dtype
from asae.runtime.files import private_name
from asae.runtime.lifetime import end_with
from asae.runtime.tensor_files import load_tensors, save_tensors


def distil(
    tokens: StoreSubset, *, n_centroids: int, seed: int, device: str, checkpoint: str, out: str, verbose: bool = True
) -> None:
    """The centroids that `fit` would find for this seed."""
    data = Standardised(tokens, pick_device(device))
    job = Job(
        data, pick_dtype("auto", data.device), seed, n_centroids=n_centroids, folder=Path(checkpoint), verbose=verbose
    )
    clusters = job.clusters
    if distributed.is_leader():
        save_tensors(Path(out), {"centroids": clusters.centres, "counts": clusters.counts})


def fit(
    tokens: StoreSubset,
    *,
    kind: str,
    settings: dict[str, Any],
    centroids: str | None,
    checkpoint: str,
    out: str,
    verbose: bool = True,
) -> None:
    given = None if centroids is None else load_tensors(Path(centroids))[0]["centroids"]
    # A study's lengths are fixed for all methods alike, and its audit shows what they cost.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = ESTIMATORS[kind](**settings, verbose=verbose).fit(tokens, centroids=given, checkpoint=checkpoint)
    if distributed.is_leader():
        _publish(model, Path(out))


def _publish(model: DictionaryEstimator, folder: Path) -> None:
    """The folder appears whole. Of two workers that want one fit, the first to finish keeps it."""
    staging = private_name(folder)
    try:
        model.save(staging)
        if folder.exists() and not is_saved(folder):
            shutil.rmtree(folder, ignore_errors=True)
        staging.rename(folder)
    except OSError:
        if not is_saved(folder):
            raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)


_TASKS: dict[str, Callable[..., Any]] = {task.__name__: task for task in (extract, distil, fit)}


def run(task: Callable[..., Any], launcher: Sequence[str], scratch: Path, *tokens: StoreSubset, **options: Any) -> None:
    if not launcher:
        task(*tokens, **options)
        return
    order = {
        "task": task.__name__,
        "tokens": [[str(subset.store.folder), subset.images.tolist()] for subset in tokens],
        "options": options,
        "owner": os.getpid(),
    }
    scratch.mkdir(parents=True, exist_ok=True)
    (scratch / "task.json").write_text(json.dumps(order))
    # `torchrun` must be this environment's, even when the notebook was opened by hand.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    command = [*launcher, "-m", "asae.study.tasks", str(scratch / "task.json")]
    if status := subprocess.run(command, env=os.environ | {"PATH": path}, check=False).returncode:
        raise InputError(f"compute.launcher={list(launcher)} ended with status {status}. Its output gives the cause.")


if __name__ == "__main__":
    order = json.loads(Path(sys.argv[1]).read_bytes())
    if order["owner"] in [parent.pid for parent in psutil.Process().parents()]:  # not so on another machine
        end_with(order["owner"])
    subsets = [ActivationStore(folder).subset(images) for folder, images in order["tokens"]]
    _TASKS[order["task"]](*subsets, **order["options"])
    distributed.barrier()
