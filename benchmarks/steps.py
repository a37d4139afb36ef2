"""One training step on real tokens, ours beside overcomplete's, from the same start and in float32."""

import time
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import asae
from asae.activations.tokens import Standardised, Tokens
from asae.dictionaries.trainer import Trainer
from benchmarks.harness import Row, isolated, verdict
from benchmarks.peer import peer_of, peer_update

BATCH = 1024
# For each width: atoms, active codes, centroids, and the steps that we take.
SIZES = {384: (2000, 200, 8192, 120), 768: (3840, 64, 32000, 32)}
PEER_STEPS = 8  # its dense products cost the same at any step
TARGETS = {("RA-SAE", 384): 2, ("RA-SAE", 768): 2, ("TopK", 384): 1.5, ("TopK", 768): 2.5}


def trainer_of(model: Any, tokens: Tokens, centroids: Tensor | None) -> Trainer:
    """As `fit` would build it."""
    job, resolved = model._job(tokens, centroids, None), model.resolved()
    return resolved._trainer(job, *resolved._dictionary(job), job.n_steps, [])


def _mean_seconds(step: Callable[[Tensor], None], batches: Iterator[Tensor]) -> float:
    step(next(batches))
    ready, started = list(batches), time.perf_counter()
    for x in ready:
        step(x)
    return (time.perf_counter() - started) / len(ready)


def _step_seconds(folder: Path, name: str, settings: dict[str, Any], is_ours: bool) -> float:
    store = asae.ActivationStore(folder)
    n_atoms, top_k, n_centroids, n_steps = SIZES[store.width]
    kind = asae.SAE if name == "TopK" else asae.ArchetypalSAE
    model = kind(n_atoms, top_k=top_k, max_steps=n_steps, precision="float32", random_state=0, **settings)
    data = Standardised(store, torch.device("cpu"), model.settings()["standardisation"])
    centroids = None if name == "TopK" else data.sample(n_centroids, seed=0)
    if is_ours:
        trainer = trainer_of(model, store, centroids)
        return _mean_seconds(lambda x: trainer.step(x, BATCH), data.batches(range(n_steps), BATCH, 0))
    peer, optimiser = peer_of(model.settings(), store.width, centroids)
    return _mean_seconds(
        lambda x: peer_update(peer, optimiser, x, clip=True), data.batches(range(PEER_STEPS), BATCH, 0)
    )


def measure(folders: list[Path]) -> Iterator[Row]:
    for folder, name, norm in product(folders, ("RA-SAE", "TopK"), ("layer", "none")):
        width, papers = asae.ActivationStore(folder).width, {"recipe": "paper", "encoder_norm": norm}
        peer = isolated(_step_seconds, folder, name, papers, False)
        rows = {f"the paper's {name}, norm: {norm}": papers}
        if (name, norm) == ("RA-SAE", "none"):
            rows["our sparse solver, against that peer"] = {"init": "centroids"}
        for label, settings in rows.items():
            ours, target = isolated(_step_seconds, folder, name, settings, True), TARGETS[name, width]
            yield {
                "step": label,
                "d": width,
                "ours, ms": round(1000 * ours.value),
                "peer, ms": round(1000 * peer.value),
                "speed-up": round(peer.value / ours.value, 1),
                "target": verdict(f"{target}×", peer.value / ours.value >= target) if settings is papers else "",
                "ours, MB": ours.megabytes,
                "peer, MB": peer.megabytes,
            }
