"""One training step, ours beside overcomplete's. Random data: a step's cost does not depend on the values."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from overcomplete.sae import RATopKSAE, TopKSAE

from asae.dictionaries.atoms import ArchetypalDictionary, Dictionary, FreeDictionary
from asae.dictionaries.coders import TopKCoder
from asae.dictionaries.mixtures import REFRESH_EVERY, SUPPORT_SIZE, UPDATE_EVERY, DenseMixture, SparseMixture
from asae.dictionaries.trainer import Pull, Trainer
from asae.runtime.kernels import SparseRows, linear
from asae.runtime.private import cpu_has_bfloat16
from benchmarks.harness import Row, isolated, seconds, verdict
from benchmarks.peer import peer_update

BATCH = 1024
Shape = tuple[int, int, int, int]  # d, k, n', top-k
LARGE, SMALL = (768, 3840, 32000, 64), (384, 1920, 8192, 32)
TOPK, SPARSE = "TopK", "RA-SAE, sparse"
DENSE, SUMMED = "RA-SAE, dense", f"RA-SAE, dense, W every {UPDATE_EVERY} steps"
TARGETS = {
    LARGE: {DENSE: 3, SUMMED: 3, SPARSE: 20, TOPK: 2},
    SMALL: {DENSE: 3, SUMMED: 3, SPARSE: 8, TOPK: 2},
}
PRODUCTS = 3  # the most that a sparse step should cost in float32
# Emulated bfloat16 would time nothing that anyone runs.
DTYPES = (torch.float32, torch.bfloat16) if cpu_has_bfloat16() else (torch.float32,)


def random_dictionary(model: str, units: torch.Tensor, n_centroids: int, dtype: torch.dtype) -> Dictionary:
    if model == TOPK:
        return FreeDictionary(units)
    support = torch.randint(n_centroids, (len(units), SUPPORT_SIZE), device=units.device)
    centroids = units.new_empty(n_centroids, units.shape[1]).normal_()
    start = SparseRows.from_table(support, units.new_empty(support.shape).uniform_().softmax(dim=1), n_centroids)
    if model == SPARSE:
        return ArchetypalDictionary(
            SparseMixture(centroids, start, dtype, units.new_ones(n_centroids) / n_centroids), 1.0
        )
    return ArchetypalDictionary(DenseMixture(centroids, start, UPDATE_EVERY if model == SUMMED else 1), 1.0)


def our_step(model: str, shape: Shape, dtype: torch.dtype) -> tuple[float, float]:
    """Seconds for a step, over whole cycles of updates and refreshes, and for the encoder's product alone."""
    width, n_atoms, n_centroids, top_k = shape
    x, units = torch.randn(BATCH, width), F.normalize(torch.randn(n_atoms, width))
    pull = Pull(units, 0.01) if model == SPARSE else None
    trainer = Trainer(
        TopKCoder(units, top_k, 1e-3, dtype), random_dictionary(model, units, n_centroids, dtype), 1000, pull
    )
    repeats = {DENSE: 4, SUMMED: 4 * UPDATE_EVERY}.get(model, 2 * UPDATE_EVERY * REFRESH_EVERY)
    step = seconds(lambda: trainer.step(x, BATCH), repeats, warm_up=1 if model == DENSE else UPDATE_EVERY)
    inputs, weight = x.to(dtype), units.to(dtype)
    return step, seconds(lambda: linear(inputs, weight), 30, warm_up=1)


def peer_step(is_free: bool, shape: Shape, dtype: torch.dtype) -> float:
    width, n_atoms, n_centroids, top_k = shape
    points = torch.randn(n_centroids, width)
    peer = TopKSAE(width, n_atoms, top_k) if is_free else RATopKSAE(width, n_atoms, points, top_k)
    optimiser, x = torch.optim.Adam(peer.parameters(), fused=True), torch.randn(BATCH, width)
    return seconds(lambda: peer_update(peer, optimiser, x, dtype), 4 if shape == LARGE else 8, warm_up=1)


def measure() -> Iterator[Row]:
    """Each row has both sides at one precision. The dense solver's products are always float32."""
    for dtype in DTYPES:
        for shape, targets in TARGETS.items():
            peers = {is_free: isolated(peer_step, is_free, shape, dtype) for is_free in (False, True)}
            for model, target in targets.items():
                if dtype != torch.float32 and model in (DENSE, SUMMED):
                    continue
                ((step, floor), megabytes), peer = isolated(our_step, model, shape, dtype), peers[model == TOPK]
                yield {
                    "step": model,
                    "d": shape[0],
                    "precision": str(dtype).removeprefix("torch."),
                    "ours, ms": round(1000 * step, 1),
                    "peer, ms": round(1000 * peer.value),
                    "speed-up": round(peer.value / step, 1),
                    "target": verdict(f"{target}×", peer.value / step >= target),
                    "ours / encoder product": round(step / floor, 1),
                    "its target": verdict(str(PRODUCTS), step / floor <= PRODUCTS)
                    if (model, dtype) == (SPARSE, torch.float32)
                    else "",
                    "ours, MB": megabytes,
                    "peer, MB": peer.megabytes,
                }
