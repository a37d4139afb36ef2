"""A step and a whole fit on one GPU at the `paper` profile's shape, beside overcomplete. Writes benchmarks/gpu.md."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from overcomplete import sae as peers
from sklearn.exceptions import ConvergenceWarning

import asae
from asae.activations.tokens import ArrayTokens, Standardised
from asae.centroids.kmeans import kmeans
from asae.dictionaries.mixtures import REFRESH_EVERY, UPDATE_EVERY
from asae.figures.tables import markdown
from asae.runtime.devices import pick_device
from asae.runtime.workers import WORKERS_A_GPU, Workers
from asae.scores.matching import match_atoms
from benchmarks.harness import Row, verdict
from benchmarks.peer import Outcome, Rates, peer_of, peer_update, search_rates, train_peer
from benchmarks.steps import trainer_of

GPU = pick_device("cuda")
WIDTH, N_ATOMS, N_CENTROIDS, TOP_K, BATCH = 768, 3840, 32000, 64, 16384
N_TOKENS, FIT_STEPS, FIRST_RATES = 1 << 20, 300, (3e-5, 1e-2)
DTYPES = {"bfloat16": torch.bfloat16, "float32": torch.float32}
SPARSE, DENSE = "RA-SAE, sparse solver", "RA-SAE, dense solver"
PAPERS = {"recipe": "paper"}
# For each row: our estimator, its settings, and the goal. The peer has the paper's recipe with the same activation.
MODELS = {
    "the paper's RA-SAE": (asae.ArchetypalSAE, PAPERS, 3),
    SPARSE: (asae.ArchetypalSAE, {"init": "centroids"}, 10),
    **{f"the paper's {name}": (asae.SAE, PAPERS | {"activation": name}, 3) for name in ("topk", "relu", "jumprelu")},
}


def timed(action: Callable[[], object]) -> float:
    torch.cuda.synchronize()
    started = time.perf_counter()
    action()
    torch.cuda.synchronize()
    return time.perf_counter() - started


def milliseconds(action: Callable[[], object], repeats: int) -> float:
    """The median of three rounds, after one to warm up."""

    def round_() -> None:
        for _ in range(repeats):
            action()

    return 1000 * statistics.median([timed(round_) for _ in range(4)][1:]) / repeats


def measured(make_step: Callable[[], Callable[[], None]], repeats: int) -> tuple[float, float]:
    """Milliseconds, and the peak of the device's memory in GB."""
    torch.cuda.reset_peak_memory_stats()
    return milliseconds(make_step(), repeats), torch.cuda.max_memory_allocated() / 1e9


def steps(train: ArrayTokens, _held_out: np.ndarray) -> Iterator[Row]:
    data = Standardised(train, GPU, "global")
    x, points = data.sample(BATCH, 0), data.sample(N_CENTROIDS, 1)

    def our_step(model: asae.SAE, centroids: torch.Tensor | None) -> Callable[[], None]:
        return partial(trainer_of(model, ArrayTokens(x), centroids).step, x, BATCH)

    def peer_step(model: asae.SAE, centroids: torch.Tensor | None) -> Callable[[], None]:
        settings = sized(type(model), **PAPERS, activation=model.activation).settings()
        with GPU:
            return partial(peer_update, *peer_of(settings, WIDTH, centroids), x, DTYPES[model.precision], clip=True)

    for precision, (name, (kind, settings, goal)) in product(DTYPES, MODELS.items()):
        case = sized(kind, **settings, precision=precision), None if kind is asae.SAE else points
        ours, our_memory = measured(partial(our_step, *case), UPDATE_EVERY * REFRESH_EVERY)
        theirs, their_memory = measured(partial(peer_step, *case), 8)
        yield {
            "step": name,
            "precision": precision,
            "ours, ms": round(ours, 2),
            "peer, ms": round(theirs, 2),
            "speed-up": round(theirs / ours, 1),
            "goal": verdict(f"{goal}×", theirs / ours >= goal),
            "ours, GB": round(our_memory, 1),
            "peer, GB": round(their_memory, 1),
        }


def planted_tokens() -> tuple[ArrayTokens, np.ndarray]:
    """Training and held-out tokens: each is noise and a mix of 16 random atoms, of which some are far commoner."""
    torch.manual_seed(0)
    with GPU:
        atoms, odds = F.normalize(torch.randn(N_ATOMS, WIDTH)), torch.arange(1.0, N_ATOMS + 1) ** -0.5
        chosen = odds.multinomial((N_TOKENS + BATCH) * 16, replacement=True).view(-1, 16)
        weights = torch.empty(chosen.shape).exponential_()
        tokens = F.embedding_bag(chosen, atoms, per_sample_weights=weights, mode="sum")
        tokens += 0.05 * torch.randn_like(tokens)
    array = tokens.half().cpu().numpy()
    return ArrayTokens(array[BATCH:]), array[:BATCH]


def sized(kind: type, **settings: object) -> asae.SAE:
    sizes = {"n_components": N_ATOMS, "top_k": TOP_K, "batch_size": BATCH, "max_steps": FIT_STEPS}
    return kind(**sizes | {"device": GPU, "random_state": 0} | settings)


def race(train: ArrayTokens, held_out: np.ndarray) -> Iterator[Row]:
    data = Standardised(train, GPU)
    centroids = kmeans(data, N_CENTROIDS, 0, torch.bfloat16).centres
    test = torch.tensor((held_out - data.mean) / data.scale, device=GPU)

    def peer(rates: Rates, dtype: torch.dtype) -> Outcome:
        torch.manual_seed(0)
        model = peers.RATopKSAE(WIDTH, N_ATOMS, centroids, TOP_K, device=GPU)
        return train_peer(model, data.batches(range(FIT_STEPS), BATCH, 0), FIT_STEPS, test, rates, dtype)

    tried = search_rates(partial(peer, dtype=torch.bfloat16), FIRST_RATES)
    best = max(tried, key=tried.__getitem__)
    for precision, dtype in DTYPES.items():
        their_r2, theirs = tried[best] if dtype == torch.bfloat16 else peer(best, dtype)
        for name, solver in ((SPARSE, "sparse"), (DENSE, "dense")):
            model = sized(asae.ArchetypalSAE, init="centroids", solver=solver, precision=precision)
            ours = timed(partial(model.fit, train, centroids=centroids))
            yield {
                "ours": name,
                "precision": precision,
                "ours, s": round(ours, 1),
                "our R²": round(model.score(held_out), 3),
                "peer, s": round(theirs, 1),
                "peer's R²": round(their_r2, 3),
                "peer's rates": f"{best[0]:.2g} and {best[1]:.2g}, of {len(tried)} pairs",
                "speed-up": round(theirs / ours, 1),
            }


def whole_fits(train: ArrayTokens, held_out: np.ndarray) -> Iterator[Row]:
    models = {
        "ArchetypalSAE": sized(asae.ArchetypalSAE),
        "SAE": sized(asae.SAE),
        "SemiNMF": sized(asae.SemiNMF),
        "ConvexNMF": sized(asae.ConvexNMF),
    }
    for name, model in models.items():
        resident = timed(partial(model.fit, train))
        with patch("asae.runtime.devices.free_bytes", return_value=0):
            streamed = timed(partial(model.fit, train))
        times = {"tokens on the GPU, s": round(resident, 1), "tokens read from the host, s": round(streamed, 1)}
        yield {"estimator": name, **times, "R²": round(model.score(held_out), 3)}


def agreement(train: ArrayTokens, held_out: np.ndarray) -> Iterator[Row]:
    """Small enough for the CPU."""
    tokens, small = train.array[: 1 << 16, :128], {"n_components": 512, "top_k": 16, "batch_size": 1024}
    for kind in (asae.SAE, asae.ArchetypalSAE):
        first = sized(kind, **small, precision="float32").fit(tokens)
        others = {"the same again": {}, "on the CPU": {"device": "cpu"}, "in bfloat16": {"precision": "bfloat16"}}
        for name, change in (others | {"another seed": {"random_state": 1}}).items():
            other = sized(kind, **small | {"precision": "float32"} | change).fit(tokens)
            active, others_active = (model.transform(held_out[:, :128]) > 0 for model in (first, other))
            matching = match_atoms(first.components_, other.components_)
            shared = active[:, matching.first].multiply(others_active[:, matching.second])
            yield {
                "estimator": kind.__name__,
                "second fit": name,
                "difference in R²": f"{abs(first.score(held_out[:, :128]) - other.score(held_out[:, :128])):.4f}",
                "stability": round(matching.cosines.mean(), 3),
                "active codes that differ": f"{1 - shared.nnz / active.nnz:.1%}",
            }


def fit_and_score(tokens: np.ndarray, seed: int) -> None:
    model = asae.ArchetypalSAE(512, top_k=32, max_steps=500, device="cuda", random_state=seed)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        asae.evaluate(model.fit(tokens), tokens[:BATCH], measures=["connectivity", "negative_interference"])


def grid(train: ArrayTokens, _held_out: np.ndarray) -> Iterator[Row]:
    tokens, seconds = np.ascontiguousarray(train.array[: 1 << 16, :384]), []
    for count in (1, WORKERS_A_GPU):
        run = partial(Workers(workers=count).map, fit_and_score, label="fits")
        run([(tokens, 0)] * count)  # the workers start
        seconds.append(timed(partial(run, [(tokens, seed) for seed in range(8)])))
        yield {"workers": count, "seconds": round(seconds[-1], 1), "speed-up": round(seconds[0] / seconds[-1], 1)}


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "overcomplete"))
    card = torch.cuda.get_device_name(GPU)
    page = (
        f"# Benchmarks on a GPU\n\nWritten by `make bench-gpu` in one run on an {card}, with {versions}. "
        f"Tokens have {WIDTH} features and come in batches of {BATCH:,}. There are {N_ATOMS:,} atoms, "
        f"{TOP_K} active codes and {N_CENTROIDS:,} centroids. [The docs](../docs/contributing.md#benchmarks) "
        "has the method.\n"
    )
    tokens = planted_tokens()
    sections = {
        "Training step": steps(*tokens),
        f"{FIT_STEPS} steps from the same centroids": race(*tokens),
        f"Whole fits of {FIT_STEPS} steps on {N_TOKENS:,} tokens": whole_fits(*tokens),
        "Eight small fits and their scores": grid(*tokens),
        "How far two fits agree": agreement(*tokens),
    }
    for title, rows in sections.items():
        section = f"\n## {title}\n\n{markdown(pd.DataFrame(rows, dtype=object).fillna(''))}"
        print(section, flush=True)
        page += section
    Path(__file__).with_suffix(".md").write_text(page)


if __name__ == "__main__":
    main()
