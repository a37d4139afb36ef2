"""The one store of finished work. Each piece is named by a digest of its data, its settings and the code."""

import json
import shutil
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from asae.activations.tokens import Standardised, Tokens
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.job import Job
from asae.dictionaries.model_files import is_saved
from asae.runtime import distributed
from asae.runtime.code_identity import code_up_to
from asae.runtime.devices import pick_device, pick_dtype
from asae.runtime.files import digest, private_name, read_json, write_bytes
from asae.runtime.tensor_files import load_tensors, save_tensors


def fit_folder(cache: Path, identity: Any) -> Path:
    return cache / "fits" / digest(identity, code_up_to("dictionaries"))


def rows_file(cache: Path, identity: Any) -> Path:
    """For the scores of fits that are too small to keep."""
    return cache / "rows" / f"{digest(identity, code_up_to('scores'))}.json"


def remembered(file: Path, compute: Callable[[], Any]) -> Any:
    if read_json(file) is None:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(file, json.dumps(compute()).encode(), contested=True)
    return json.loads(file.read_bytes())


def distil_into(out: Path, tokens: Tokens, count: int, seed: int, device: str, cache: Path, verbose: bool) -> None:
    """The centroids that `fit` would find for this seed."""
    data = Standardised(tokens, pick_device(device))
    dtype, folder = pick_dtype("auto", data.device), cache / "checkpoints"
    clusters = Job(data, dtype, seed, n_centroids=count, folder=folder, verbose=verbose).clusters
    if distributed.is_leader():
        out.parent.mkdir(parents=True, exist_ok=True)
        save_tensors(out, {"centroids": clusters.centres, "counts": clusters.counts})


def fit_into(
    folder: Path, model: DictionaryEstimator, tokens: Tokens, centroids: Path | int | None, cache: Path
) -> None:
    """`centroids` is their file, or the seed that finds them.

    The folder appears whole. Of two workers that want one fit, the first to finish keeps it.
    """
    given = load_tensors(centroids)[0]["centroids"] if isinstance(centroids, Path) else None
    if isinstance(centroids, int):
        given = replace(model._job(tokens, None, cache / "checkpoints"), seed=centroids).centroids
    # A study's lengths are fixed for all methods alike, and its check of convergence shows what they cost.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(tokens, centroids=given, checkpoint=cache / "checkpoints")
    if not distributed.is_leader():
        return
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
