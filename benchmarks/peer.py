"""Train the authors' library, `overcomplete`, with the same care as our own models."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from overcomplete import sae
from overcomplete.sae import RATopKSAE
from torch import Tensor

import asae
from asae.dictionaries.trainer import pace

Rates = tuple[float, float]  # of W, and of everything else
Outcome = tuple[float, float]  # held-out R², and seconds
RATE_STEP = 3
_AROUND = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))


def peer_of(settings: dict[str, Any], width: int, centroids: Tensor | None) -> tuple[sae.SAE, torch.optim.Adam]:
    """The peer's form of a model of the paper's recipe, on torch's default device."""
    n_atoms, norm = settings["n_components"], {"layer": torch.nn.LayerNorm, "none": torch.nn.Identity}
    place = {"device": torch.get_default_device()}
    encoder = sae.MLPEncoder(width, n_atoms, nb_blocks=0, norm_layer=norm[settings["encoder_norm"]], **place)
    kind = {"topk": sae.TopKSAE, "relu": sae.SAE, "jumprelu": sae.JumpSAE}[settings["activation"]]
    sparsity = {"top_k": settings["top_k"]} if kind is sae.TopKSAE else {}
    peer = kind(width, n_atoms, encoder_module=encoder, **sparsity, **place)
    if centroids is not None:
        peer.dictionary = sae.RelaxedArchetypalDictionary(width, n_atoms, centroids, settings["delta"], **place)
        peer.dictionary.multiplier.data += settings["log_multiplier"]
    return peer, torch.optim.Adam(peer.parameters(), settings["learning_rate"], fused=True)


def peer_update(
    model: sae.SAE, optimiser: torch.optim.Optimizer, x: Tensor, dtype: torch.dtype = torch.float32, clip: bool = False
) -> None:
    optimiser.zero_grad()
    with torch.autocast(x.device.type, torch.bfloat16, enabled=dtype == torch.bfloat16):
        estimate = model(x)[-1]
    (estimate - x).square().mean().backward()
    if clip:
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimiser.step()


def train_peer(
    peer: RATopKSAE, batches: Iterable[Tensor], n_steps: int, test: Tensor, rates: Rates, dtype: torch.dtype
) -> Outcome:
    """The peer gets our warm-up and decay too."""
    others = [parameter for parameter in peer.parameters() if parameter is not peer.dictionary.W]
    groups = [{"params": [peer.dictionary.W], "lr": rates[0]}, {"params": others, "lr": rates[1]}]
    optimiser = torch.optim.Adam(groups, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: pace(step, n_steps))
    started = time.perf_counter()
    for x in batches:
        peer_update(peer, optimiser, x, dtype)
        schedule.step()
    peer.dictionary.multiplier.item()  # a GPU has finished once it answers
    took = time.perf_counter() - started
    with torch.no_grad():
        estimate = peer(test)[-1]
    return asae.metrics.r2(test, estimate) if estimate.isfinite().all() else -math.inf, took


def search_rates(train: Callable[[Rates], Outcome], first: Rates) -> dict[Rates, Outcome]:
    """Whole fits on a grid without an edge: it grows until the best pair's four neighbours are all worse."""
    tried: dict[tuple[int, int], Outcome] = {}

    def rates(place: tuple[int, int]) -> Rates:
        return first[0] * RATE_STEP ** place[0], first[1] * RATE_STEP ** place[1]

    row, column = 0, 0
    while waiting := [at for up, right in _AROUND if (at := (row + up, column + right)) not in tried]:
        tried |= {at: train(rates(at)) for at in waiting}
        row, column = max(tried, key=tried.__getitem__)
    return {rates(place): result for place, result in tried.items()}
