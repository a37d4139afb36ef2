"""Ten times the tokens, and 32,000 atoms."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
import torch

import asae
from asae import metrics
from asae.activations.tokens import Standardised
from asae.centroids.kmeans import kmeans
from asae.centroids.ward import ward_labels
from benchmarks.harness import Row, isolated, seconds

N_IMAGES = (160, 1600)
N_ATOMS, WIDTH = 32_000, 384


def _stage_seconds(stage: str, folder: Path) -> float:
    if stage == "extraction":
        options = {"backbone": "timm/resnet18.a1_in1k", "layer": "layer2", "image_size": 160}
        return seconds(lambda: asae.extract(folder / "images", out=folder / "store", **options))
    store = asae.ActivationStore(folder / "store")
    if stage == "K-Means":
        return seconds(lambda: kmeans(Standardised(store, torch.device("cpu")), 512, 0))
    if stage == "training, one epoch":
        model = asae.SAE(1024, top_k=32, max_steps=store.n_tokens // 1024, random_state=0)
        return seconds(lambda: model.fit(store).save(folder / "model"))
    if stage == "survey":
        return seconds(lambda: asae.survey(asae.load(folder / "model"), store).thresholds)
    return seconds(lambda: asae.load(folder / "model").summarise(store))


def tenfold(store_folder: Path) -> Iterator[Row]:
    source = asae.ActivationStore(store_folder)
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch) / str(count) for count in N_IMAGES]
        for folder, count in zip(folders, N_IMAGES, strict=True):
            (folder / "images").mkdir(parents=True)
            for index in range(count):
                (folder / "images" / f"{index}.jpg").symlink_to(source.image_folder / source.paths[index % len(source)])
        for stage in ("extraction", "K-Means", "training, one epoch", "evaluation", "survey"):
            small, large = (isolated(_stage_seconds, stage, folder) for folder in folders)
            yield {
                "stage": stage,
                "tokens": " and ".join(f"{asae.ActivationStore(folder / 'store').n_tokens:,}" for folder in folders),
                "seconds": f"{small.value:.1f} and {large.value:.1f}",
                "time ratio": round(large.value / small.value, 1),
                "MB": f"{small.megabytes} and {large.megabytes}",
            }


def _large_seconds(work: str) -> float:
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((N_ATOMS, WIDTH), dtype=np.float32)
    other = rng.permutation(atoms + rng.standard_normal(atoms.shape, dtype=np.float32))
    codes = scipy.sparse.random_array((20_000, N_ATOMS), density=32 / N_ATOMS, format="csr", rng=rng)
    # Clusters of eight, as centroids are around an anchor.
    points = torch.tensor(atoms[: N_ATOMS // 8].repeat(8, axis=0) + 0.3 * other)
    actions = {
        "stability": lambda: metrics.stability(atoms, other),
        "coherence": lambda: metrics.coherence(atoms),
        "effective_rank": lambda: metrics.effective_rank(atoms),
        "negative_interference": lambda: metrics.negative_interference(codes, atoms),
        "Ward linkage": lambda: ward_labels(points, torch.ones(N_ATOMS), N_ATOMS // 8),
    }
    return seconds(actions[work])


def large_dictionaries() -> Iterator[Row]:
    for work in ("stability", "coherence", "effective_rank", "negative_interference", "Ward linkage"):
        took, megabytes = isolated(_large_seconds, work)
        yield {f"{N_ATOMS:,} × {WIDTH}": work, "seconds": round(took, 1), "MB": megabytes}
