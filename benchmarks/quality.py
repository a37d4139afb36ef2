"""Time to the same result on real tokens: RA-SAE against overcomplete, and K-Means against faiss."""

import time
from collections.abc import Iterator
from pathlib import Path

import faiss
import numpy as np
import torch
from overcomplete.sae import RATopKSAE

import asae
from asae.activations.store import StoreSubset
from asae.activations.tokens import ArrayTokens, Standardised
from asae.centroids.kmeans import kmeans, nearest_finder
from asae.dictionaries.trainer import pace
from asae.images.folder import split_images
from benchmarks.harness import Row, isolated, seconds, verdict
from benchmarks.steps import BATCH, peer_update

CPU = torch.device("cpu")
N_ATOMS, TOP_K, N_CENTROIDS, PEER_STEPS, TRIAL_STEPS = 1024, 32, 4096, 500, 80
# (rate of W, rate of everything else)
PEER_RATES = [(1e-5, 3e-3), (1e-4, 3e-3), (1e-5, 1e-2), (1e-4, 1e-2), (1e-5, 3e-2), (1e-4, 3e-2)]


def _split(folder: Path) -> tuple[StoreSubset, StoreSubset]:
    store = asae.ActivationStore(folder)
    train, held_out = split_images(len(store), 0.1, seed=0)
    return store.subset(train), store.subset(held_out)


def _centroids(folder: Path) -> np.ndarray:
    return kmeans(Standardised(_split(folder)[0], CPU), N_CENTROIDS, 0, torch.bfloat16).centres.numpy()


def _train_peer(folder: Path, centroids: np.ndarray, trials: list, n_steps: int) -> list[tuple[float, float]]:
    """(held-out R², seconds) for each pair of rates. The peer gets our warm-up and decay too."""
    train, held_out = _split(folder)
    data, results = Standardised(train, CPU), []
    test = (torch.cat(list(held_out.chunks())) - torch.tensor(data.mean)) / torch.tensor(data.scale)
    for weight_rate, rate in trials:
        torch.manual_seed(0)
        peer = RATopKSAE(data.width, N_ATOMS, torch.tensor(centroids), TOP_K)
        others = [parameter for parameter in peer.parameters() if parameter is not peer.dictionary.W]
        groups = [{"params": [peer.dictionary.W], "lr": weight_rate}, {"params": others, "lr": rate}]
        optimiser = torch.optim.Adam(groups, fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: pace(step, n_steps))
        started = time.perf_counter()
        for step in range(n_steps):
            peer_update(peer, optimiser, data.batch(step, BATCH, 0), torch.float32)
            schedule.step()
        took = time.perf_counter() - started
        with torch.no_grad():
            results.append((asae.metrics.r2(test, peer(test)[-1]), took))
    return results


def _train_ours(folder: Path, centroids: np.ndarray, precision: str, wanted: float) -> tuple[float, float, int]:
    """The shortest schedule that reaches `wanted`, timed as a whole `fit` from the given centroids."""
    for n_steps in (50, 100, 150, 200, 300, 400, 500):
        train, held_out = _split(folder)
        model = asae.ArchetypalSAE(N_ATOMS, top_k=TOP_K, init="centroids", max_steps=n_steps, random_state=0)
        started = time.perf_counter()
        model.set_params(precision=precision).fit(train, centroids=centroids)
        took, r2 = time.perf_counter() - started, model.score(held_out)
        if r2 >= wanted:
            break
    return r2, took, n_steps


def time_to_r2(folder: Path) -> Iterator[Row]:
    centroids = isolated(_centroids, folder).value
    trials = isolated(_train_peer, folder, centroids, PEER_RATES, TRIAL_STEPS).value
    rates = PEER_RATES[int(np.argmax([r2 for r2, _ in trials]))]
    ((wanted, peer_seconds),) = isolated(_train_peer, folder, centroids, [rates], PEER_STEPS).value
    for precision in ("bfloat16", "float32"):
        r2, took, n_steps = isolated(_train_ours, folder, centroids, precision, wanted).value
        yield {
            "our products": precision,
            "peer's rates (W, rest)": f"{rates[0]:g}, {rates[1]:g}",
            f"peer's R² after {PEER_STEPS} steps": round(wanted, 3),
            "peer, s": round(peer_seconds, 1),
            "our R²": round(r2, 3),
            "our steps": n_steps,
            "ours, s": round(took, 1),
            "speed-up": round(peer_seconds / took, 1),
            "target": verdict("5×", r2 >= wanted and peer_seconds / took >= 5),
        }


def _cluster(folder: Path) -> list[Row]:
    n_centroids, x = 2048, Standardised(_split(folder)[0], CPU).sample(100_000, seed=0)
    data = Standardised(ArrayTokens(x), CPU)
    x = data.take(np.arange(len(x)))
    peer = faiss.Kmeans(x.shape[1], n_centroids, niter=12, seed=0, min_points_per_centroid=1)
    peer.train(x.numpy())
    rows = []
    for dtype in (torch.bfloat16, torch.float32):
        found = []
        took = seconds(lambda: found.append(kmeans(data, n_centroids, 0, dtype).centres))  # noqa: B023
        inertia = float((x - found[0][nearest_finder(found[0])(x)]).square().sum())
        # faiss reports each iteration's inertia before its update, so the time is the previous iteration's.
        stats = peer.iteration_stats
        level = next((i for i in range(1, len(stats)) if stats[i]["obj"] <= inertia), len(stats) - 1)
        rows.append(
            {
                "our products": str(dtype).removeprefix("torch."),
                "tokens": len(x),
                "centroids": n_centroids,
                "ours, s": round(took, 1),
                "faiss, s": round(stats[level - 1]["time"], 1),
                "our inertia / faiss's": round(inertia / stats[level]["obj"], 4),
                "speed-up": round(stats[level - 1]["time"] / took, 1),
                "target": verdict("1×", stats[level - 1]["time"] >= took),
            }
        )
    return rows


def clustering(folder: Path) -> Iterator[Row]:
    yield from isolated(_cluster, folder).value
