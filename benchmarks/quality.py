"""Time to the same result on real tokens: RA-SAE against overcomplete, and K-Means against faiss."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import faiss
import numpy as np
import torch
from overcomplete.sae import RATopKSAE
from sklearn.exceptions import ConvergenceWarning

import asae
from asae.activations.store import StoreSubset
from asae.activations.tokens import ArrayTokens, Standardised
from asae.centroids.kmeans import kmeans, nearest_finder
from asae.images.folder import split_images
from benchmarks.harness import Row, isolated, seconds, verdict
from benchmarks.peer import Outcome, Rates, search_rates, train_peer
from benchmarks.steps import BATCH

CPU = torch.device("cpu")
N_ATOMS, TOP_K, N_CENTROIDS, PEER_STEPS = 1024, 32, 4096, 500
FIRST_RATES = (1e-4, 3e-2)
# Each with whether it is given the peer's centroids, and its target.
RACERS = {
    "the default fit, with its own K-Means and priming": ({}, False, 2),
    "the sparse solver, from the peer's centroids": ({"init": "centroids"}, True, 5),
}


def _split(folder: Path) -> tuple[StoreSubset, StoreSubset]:
    store = asae.ActivationStore(folder)
    train, held_out = split_images(len(store), 0.1, seed=0)
    return store.subset(train), store.subset(held_out)


def _centroids(folder: Path) -> np.ndarray:
    return kmeans(Standardised(_split(folder)[0], CPU), N_CENTROIDS, 0).centres.numpy()


def _train_peer(folder: Path, centroids: np.ndarray, rates: Rates) -> Outcome:
    train, held_out = _split(folder)
    data = Standardised(train, CPU)
    test = (torch.cat(list(held_out.chunks())) - torch.tensor(data.mean)) / torch.tensor(data.scale)
    torch.manual_seed(0)
    peer = RATopKSAE(data.width, N_ATOMS, torch.tensor(centroids), TOP_K)
    return train_peer(peer, data.batches(range(PEER_STEPS), BATCH, 0), PEER_STEPS, test, rates, torch.float32)


def _train_ours(folder: Path, centroids: np.ndarray | None, settings: dict, wanted: float) -> tuple[float, float, int]:
    """The shortest schedule that reaches `wanted`, timed as a whole `fit`."""
    for n_steps in (50, 75, 100, 125, 150, 200, 250, 300, 400, 500, 750, 1000):
        train, held_out = _split(folder)
        model = asae.ArchetypalSAE(N_ATOMS, top_k=TOP_K, precision="float32", max_steps=n_steps, random_state=0)
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.set_params(**settings).fit(train, centroids=centroids)
        took, r2 = time.perf_counter() - started, model.score(held_out)
        if r2 >= wanted:
            break
    return r2, took, n_steps


def time_to_r2(folder: Path) -> dict[str, list[Row]]:
    """Two tables: the race, and the search behind the peer's rates."""
    centroids = isolated(_centroids, folder).value
    tried = search_rates(lambda at: isolated(_train_peer, folder, centroids, at).value, FIRST_RATES)
    best, race = max(tried, key=tried.__getitem__), []
    wanted, peer_seconds = tried[best]
    for name, (settings, is_given, target) in RACERS.items():
        r2, took, n_steps = isolated(_train_ours, folder, centroids if is_given else None, settings, wanted).value
        race.append(
            {
                "ours": name,
                f"peer's R² after {PEER_STEPS} steps": round(wanted, 3),
                "peer, s": round(peer_seconds, 1),
                "our R²": round(r2, 3),
                "our steps": n_steps,
                "ours, s": round(took, 1),
                "speed-up": round(peer_seconds / took, 1),
                "target": verdict(f"{target}×", r2 >= wanted and peer_seconds / took >= target),
            }
        )
    search = [
        {
            "rate of W": f"{rates[0]:.2g}",
            "other rates": f"{rates[1]:.2g}",
            "R²": round(r2, 4),
            "best": "yes" * (rates == best),
        }
        for rates, (r2, _) in sorted(tried.items())
    ]
    return {"Time to the same held-out R²": race, "The peer's learning rates": search}


def _cluster(folder: Path) -> Row:
    n_centroids, x = 2048, Standardised(_split(folder)[0], CPU).sample(100_000, seed=0)
    data = Standardised(ArrayTokens(x), CPU)
    x = data.take(np.arange(len(x)))
    peer = faiss.Kmeans(x.shape[1], n_centroids, niter=12, seed=0, min_points_per_centroid=1)
    peer.train(x.numpy())
    found = []
    took = seconds(lambda: found.append(kmeans(data, n_centroids, 0).centres))
    inertia = float((x - found[0][nearest_finder(found[0])(x)]).square().sum())
    # faiss reports each iteration's inertia before its update, so the time is the previous iteration's.
    stats = peer.iteration_stats
    level = next((i for i in range(1, len(stats)) if stats[i]["obj"] <= inertia), len(stats) - 1)
    return {
        "tokens": len(x),
        "centroids": n_centroids,
        "ours, s": round(took, 1),
        "faiss, s": round(stats[level - 1]["time"], 1),
        "our inertia / faiss's": round(inertia / stats[level]["obj"], 4),
        "speed-up": round(stats[level - 1]["time"] / took, 1),
        "target": verdict("1×", stats[level - 1]["time"] >= took),
    }


def clustering(folder: Path) -> Iterator[Row]:
    yield isolated(_cluster, folder).value
