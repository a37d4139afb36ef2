"""One training step, ours beside overcomplete's. Random data: a step's cost does not depend on the values."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from overcomplete.sae import RATopKSAE, TopKSAE

from asae.dictionaries.atoms import ArchetypalDictionary, FreeDictionary
from asae.dictionaries.coders import TopKCoder
from asae.dictionaries.mixtures import REFRESH_EVERY, SUPPORT_SIZE, UPDATE_EVERY, SparseMixture
from asae.dictionaries.trainer import Pull, Trainer
from asae.runtime.kernels import SparseRows, linear
from benchmarks.harness import Row, isolated, seconds, verdict

BATCH = 1024
Shape = tuple[int, int, int, int]  # d, k, n', top-k
LARGE, SMALL = (768, 3840, 32000, 64), (384, 1920, 8192, 32)
TARGETS = {("RA-SAE", LARGE): 20, ("RA-SAE", SMALL): 8, ("TopK", LARGE): 2, ("TopK", SMALL): 2}


def our_step(model: str, shape: Shape, dtype: torch.dtype) -> tuple[float, float]:
    """Seconds for a step, over whole cycles of support refreshes, and for the encoder's product alone."""
    width, n_atoms, n_centroids, top_k = shape
    x, units = torch.randn(BATCH, width), F.normalize(torch.randn(n_atoms, width))
    if model == "TopK":
        dictionary, pull = FreeDictionary(units), None
    else:
        support = torch.randint(n_centroids, (n_atoms, SUPPORT_SIZE))
        start = SparseRows.from_table(support, torch.rand(support.shape).softmax(dim=1), n_centroids)
        mixture = SparseMixture(torch.randn(n_centroids, width), start, dtype, torch.ones(n_centroids) / n_centroids)
        dictionary, pull = ArchetypalDictionary(mixture, delta=1.0), Pull(units, 0.01)
    trainer = Trainer(TopKCoder(units, top_k, 1e-3, dtype), dictionary, 1000, pull)
    step = seconds(lambda: trainer.step(x, BATCH), UPDATE_EVERY * REFRESH_EVERY, warm_up=UPDATE_EVERY)
    inputs, weight = x.to(dtype), units.to(dtype)
    return step, seconds(lambda: linear(inputs, weight), 10, warm_up=1)


def peer_update(model: torch.nn.Module, optimiser: torch.optim.Optimizer, x: torch.Tensor, dtype: torch.dtype) -> None:
    optimiser.zero_grad()
    with torch.autocast("cpu", torch.bfloat16, enabled=dtype == torch.bfloat16):
        estimate = model(x)[-1]
    (estimate - x).square().mean().backward()
    optimiser.step()


def peer_step(model: str, shape: Shape, dtype: torch.dtype) -> float:
    width, n_atoms, n_centroids, top_k = shape
    points = torch.randn(n_centroids, width)
    peer = TopKSAE(width, n_atoms, top_k) if model == "TopK" else RATopKSAE(width, n_atoms, points, top_k)
    optimiser, x = torch.optim.Adam(peer.parameters(), fused=True), torch.randn(BATCH, width)
    repeats = 2 if (model, shape) == ("RA-SAE", LARGE) else 6
    return seconds(lambda: peer_update(peer, optimiser, x, dtype), repeats, warm_up=1)


def measure() -> Iterator[Row]:
    for (model, shape), target in TARGETS.items():
        as_shipped = isolated(peer_step, model, shape, torch.float32)
        for dtype in (torch.bfloat16, torch.float32):
            (step, floor), megabytes = isolated(our_step, model, shape, dtype)
            autocast = isolated(peer_step, model, shape, dtype).value if dtype == torch.bfloat16 else None
            yield {
                "step": f"{model}, d={shape[0]}",
                "our products": str(dtype).removeprefix("torch."),
                "ours, ms": round(1000 * step, 1),
                "peer, ms": round(1000 * as_shipped.value),
                "speed-up": round(as_shipped.value / step, 1),
                "target": verdict(f"{target}×", as_shipped.value / step >= target),
                "speed-up over the peer under bf16 autocast": round(autocast / step, 1) if autocast else "",
                "ours / encoder product": round(step / floor, 1),
                "ours, MB": megabytes,
                "peer, MB": as_shipped.megabytes,
            }
