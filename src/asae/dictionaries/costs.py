"""Rough sizes of a fit, from its settings alone: memory, disk and arithmetic."""

from typing import Any

from asae.centroids.anchors import STAGES, tokens_a_stage
from asae.centroids.kmeans import SCHEDULE
from asae.dictionaries import priming
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.lasso import FINAL_ITERATIONS, TRAINING_ITERATIONS, is_factored
from asae.dictionaries.nmf import ConvexNMF, SemiNMF
from asae.dictionaries.sizes import trains_all_of_w

# What other work costs beside one multiply-add of a dense product.
_SPARSE, _ELEMENTWISE, _STEP = 10, 300, 5e7


def _sizes(model: DictionaryEstimator) -> tuple[int, int, dict[str, Any]]:
    """Another library's estimator may have none of these, and then counts as small."""
    settings = {"n_snapshots": 0, "refinements": 0} | {key: value or 0 for key, value in model.settings().items()}
    return settings["n_components"], settings.get("n_centroids", 0), settings


def _is_nmf(model: DictionaryEstimator) -> bool:
    return isinstance(model, SemiNMF | ConvexNMF)


def _solving_width(atoms: int, width: int) -> int:
    """An iteration of the lasso costs this many multiply-adds for each atom and token."""
    return 2 * width if is_factored(atoms, width) else atoms


def _factorising_work(atoms: int, width: int) -> float:
    return 4 * atoms * width * (width if is_factored(atoms, width) else atoms)


def memory_bytes(model: DictionaryEstimator, width: int) -> float:
    """At the peak of fitting or scoring it. The mapped store is shared, and does not count."""
    atoms, centroids, settings = _sizes(model)
    numbers = (20 * atoms + 4 * centroids) * width + 4 * settings["batch_size"] * (atoms + width) + 2**25
    numbers += settings["refinements"] * (5 * atoms + settings["batch_size"]) * width
    numbers += 5 * atoms * centroids if trains_all_of_w(settings) else 0
    return 4 * (numbers + (5 if _is_nmf(model) else 2) * atoms**2)


def disk_bytes(model: DictionaryEstimator, width: int) -> float:
    atoms, centroids, settings = _sizes(model)
    rows = atoms * (1 + (not _is_nmf(model)) + settings["refinements"] + settings["n_snapshots"] / 2)
    if "support_size" not in settings:
        return 4 * rows * width
    weights = centroids / 2 if trains_all_of_w(settings) else settings["support_size"]
    return 4 * (rows + atoms + centroids) * width + 12 * atoms * weights


def token_work(model: DictionaryEstimator, width: int, *, training: bool = False) -> float:
    """Multiply-adds to encode and decode one token, and in `training` to take its gradient."""
    atoms, _, settings = _sizes(model)
    iterations = 1 + (TRAINING_ITERATIONS if training else FINAL_ITERATIONS) if _is_nmf(model) else 0
    sparse = _SPARSE * (4 if training else 1) * settings["top_k"] * width
    one_pass = atoms * (width + iterations * _solving_width(atoms, width)) + sparse + _ELEMENTWISE * (atoms + width)
    return (1 + settings["refinements"]) * one_pass


def step_work(model: DictionaryEstimator, width: int) -> float:
    atoms, centroids, settings = _sizes(model)
    work = _STEP + settings["batch_size"] * token_work(model, width, training=True) + 2 * _ELEMENTWISE * atoms * width
    if trains_all_of_w(settings):
        work += atoms * centroids * (2 * width + _ELEMENTWISE) / settings["update_every"]
    elif "support_size" in settings:
        work += atoms * width * (_SPARSE * settings["support_size"] / 2 + centroids / 32)
    return work + (_factorising_work(atoms, width) if _is_nmf(model) else 0)


def _priming_step_work(atoms: int, width: int, settings: dict[str, Any]) -> float:
    solving = atoms * (width + (1 + priming.ITERATIONS) * _solving_width(atoms, width))
    sparse = _SPARSE * 2 * priming.priming_l0(settings["top_k"], atoms) * width
    tokens = priming.priming_batch(settings["batch_size"]) * (solving + sparse + _ELEMENTWISE * (atoms + width))
    return _STEP + tokens + _ELEMENTWISE * atoms * width + _factorising_work(atoms, width)


def fit_work(model: DictionaryEstimator, n_tokens: int, width: int) -> float:
    atoms, centroids, settings = _sizes(model)
    init = settings.get("init")
    anchored = init in ("anchors", "primed")
    merged = sum(atoms * (centroids / atoms) ** stage for stage in STAGES) if anchored else 0
    primed = priming.priming_steps(settings["max_steps"]) if init == "primed" else 0
    return (
        (settings["max_steps"] - primed) * step_work(model, width)
        + (primed and primed * _priming_step_work(atoms, width, settings))
        + merged * min(tokens_a_stage(atoms, centroids), n_tokens) * width
    )


def kmeans_tokens(n_tokens: int, n_centroids: int) -> int:
    """How many tokens K-Means assigns, over all its iterations."""
    return sum(min(share * n_centroids, n_tokens) if share else n_tokens for share in SCHEDULE)
