"""Do concepts come back on different images? `python -m benchmarks.concepts` writes concepts.csv and concepts.md.

Finished trials are kept in the CSV file and are not run again. Delete it to start afresh.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config

import asae
from asae.activations.store import StoreSubset
from asae.figures.summaries import mean_and_spread, plus_minus
from asae.figures.tables import markdown
from asae.images.folder import split_images
from asae.runtime.files import write_bytes
from asae.runtime.machine import describe_hardware
from asae.scores.comparison import audit_pairs, promise_scores
from asae.scores.detection import class_ap
from asae.study.methods import PRIMED, PRIMED_TWIN, RIDGE
from benchmarks.corpora import RESNET, Folders, other_classes
from benchmarks.harness import Row, verdict

TABLE = Path(__file__).with_suffix(".csv")
BUDGET = {"top_k": 32, "max_steps": 3000, "batch_size": 1024, "precision": "float32"}
RIVAL_RATE = 0.08  # over √d: the encoder's rate that gave TopK its best R² at this budget
# Ours comes before its twin, which reuses its priming, so that our time is that of a whole fit.
METHODS = {
    "TopK": (asae.SAE, {}),
    RIDGE: (asae.SAE, {"ridge": 0.1}),
    PRIMED: (asae.ArchetypalSAE, {}),
    PRIMED_TWIN: (asae.SAE, {"init": "primed"}),
    "Semi-NMF": (asae.SemiNMF, {}),
}
HEADINGS = {
    "stability": "Stability",
    "null_stability": "Null",
    "code_correlation": "Code corr.",
    "r2": "R²",
    "l0": "L0",
    "dead_codes": "Dead",
    "class_ap": "Class AP",
    "duplicates": "Duplicates",
}


class Trial(NamedTuple):
    data: str
    atoms: int
    protocol: str
    number: int


WHOLE, OTHER = "Caltech", "Caltech, other classes"
TRIALS = [
    Trial(WHOLE, 1024, "independent", 0),
    *(Trial(data, 1024, "disjoint", number) for data in (WHOLE, OTHER) for number in range(3)),
    Trial("ResNet-18, other classes", 1024, "disjoint", 0),
    Trial("ImageNet sample", 1024, "disjoint", 0),
    Trial(OTHER, 512, "disjoint", 0),
    Trial("DistilGPT2", 1024, "disjoint", 0),
    Trial(OTHER, 2048, "disjoint", 0),
    Trial(OTHER, 1024, "independent", 0),
]


def methods(trial: Trial) -> list[str]:
    """Semi-NMF is far slower than the SAEs, so it has one pair of runs on each set of Caltech classes."""
    has_nmf = trial in (Trial(WHOLE, 1024, "disjoint", 0), Trial(OTHER, 1024, "disjoint", 0))
    return [method for method in METHODS if has_nmf or method != "Semi-NMF"]


def corpus(folders: Folders, name: str) -> StoreSubset | np.ndarray:
    return {
        WHOLE: lambda: folders.store("caltech"),
        OTHER: lambda: other_classes(folders.store("caltech")),
        "ResNet-18, other classes": lambda: other_classes(folders.store("caltech", RESNET, 160, "layer3")),
        "ImageNet sample": lambda: folders.store("imagenet"),
        "DistilGPT2": folders.text,
    }[name]()


def part(data: StoreSubset | np.ndarray, chosen: np.ndarray) -> Any:
    if isinstance(data, StoreSubset):
        return data.store.subset(data.images[np.sort(chosen)])
    return data[np.sort(chosen)].reshape(-1, data.shape[-1])


def duplicates(model: Any) -> float:
    """The share of atoms with another at a cosine above 0.95."""
    units = model.components_ / np.linalg.norm(model.components_, axis=1, keepdims=True)
    return float(np.mean((units @ units.T > 0.95).sum(axis=1) > 1))


def run(trial: Trial, wanted: list[str], data: StoreSubset | np.ndarray) -> list[Row]:
    train, unseen = split_images(len(getattr(data, "images", data)), 1 / 8, seed=0)
    order, held_out = np.random.default_rng(trial.number).permutation(train), part(data, unseen)
    parts = [order[::2], order[1::2]] if trial.protocol == "disjoint" else [train] * 3
    rows = []
    with tempfile.TemporaryDirectory() as scratch:

        def fit(method: str, run: int, chosen: np.ndarray) -> tuple[Any, float]:
            kind, settings = METHODS[method]
            rate = {"learning_rate": RIVAL_RATE / held_out.shape[1] ** 0.5} if method in ("TopK", RIDGE) else {}
            model, started = kind(trial.atoms, **BUDGET, **settings, **rate), time.process_time()
            model.set_params(random_state=10 * trial.number + run).fit(part(data, chosen), checkpoint=scratch)
            return model, time.process_time() - started

        for method in wanted:
            models, times = zip(*(fit(method, run, chosen) for run, chosen in enumerate(parts)), strict=True)
            scores = audit_pairs(models, held_out, seed=0)
            for model, seconds in zip(models, times, strict=True):
                useful = class_ap(model, part(data, train), held_out) if isinstance(data, StoreSubset) else np.nan
                own = {"class_ap": useful, "duplicates": duplicates(model)}
                own |= {} if method == PRIMED_TWIN else {"seconds": seconds}
                scores.append(model.summarise(held_out) | own)
            if trial == Trial(OTHER, 1024, "disjoint", 0) and method in ("TopK", PRIMED):
                scores.append(promise_scores([models[0], fit(method, 2, parts[0])[0], models[1]], held_out))
            described = trial._asdict() | {"method": method, "hardware": describe_hardware()}
            rows += [described | {"metric": name, "value": value} for one in scores for name, value in one.items()]
    return rows


def targets(means: pd.DataFrame) -> Iterator[Row]:
    for (data, atoms, protocol), group in means.groupby(["data", "atoms", "protocol"], sort=False):
        ours, topk = (group.set_index("method").loc[method] for method in (PRIMED, "TopK"))
        lead, alike, fit = (ours[name] - topk[name] for name in ("stability", "code_correlation", "r2"))
        slower, is_disjoint = ours["seconds"] / topk["seconds"], protocol == "disjoint"
        yield {
            "data": data,
            "atoms": atoms,
            "protocol": protocol,
            "stability": f"{lead:+.3f} ({verdict('+0.08', lead >= 0.08)})"
            if is_disjoint
            else f"{ours['stability']:.3f} ({verdict('0.85', ours['stability'] >= 0.85)})",
            "code corr.": f"{alike:+.3f}" + (f" ({verdict('+0.03', alike >= 0.03)})" if is_disjoint else ""),
            "R²": f"{fit:+.4f} ({verdict('−0.01', fit >= -0.01)})",
            "time": f"{slower:.2f}× ({verdict('2×', slower < 2)})",
        }


def report(rows: pd.DataFrame) -> str:
    by = ["data", "atoms", "protocol", "method"]
    names = list(dict.fromkeys(trial.data for trial in TRIALS))
    rows = rows.assign(place=rows["data"].map(names.index)).sort_values(["place", "atoms", "protocol"], kind="stable")
    means = mean_and_spread(rows, by)
    cells = {title: list(map(plus_minus, means[name], means[f"{name}_sd"])) for name, title in HEADINGS.items()}
    promise = rows[rows["metric"].str.contains("_by_")].pivot_table("value", "metric", "method", sort=False)
    return (
        f"# Concepts that come back\n\nWritten by `make bench-concepts` on {'; '.join(rows['hardware'].unique())}: "
        f"{len(rows[list(Trial._fields)].drop_duplicates())} of {len(TRIALS)} trials. "
        "[docs/results.md](../docs/results.md) has the method.\n\n"
        f"## Ours against TopK, with each target\n\n{markdown(pd.DataFrame(targets(means)))}\n"
        "## Every method\n\nMean ± standard deviation over runs or pairs of runs.\n\n"
        f"{markdown(means[by].assign(**cells))}\n"
        "## What `reproducibility` promises\n\nShares of one run's concepts on the other classes, as in notebook 23."
        f"\n\n{markdown(promise.round(3).reset_index())}"
    )


def publish(rows: list[Row]) -> None:
    write_bytes(TABLE, pd.DataFrame(rows).to_csv(index=False, float_format="%.5g").encode())
    write_bytes(TABLE.with_suffix(".md"), report(pd.read_csv(TABLE)).encode())


def main() -> None:
    folders = Folders.from_command_line()
    rows = pd.read_csv(TABLE).to_dict("records") if TABLE.exists() else []
    done = {(Trial(*(row[name] for name in Trial._fields)), row["method"]) for row in rows}
    missing = {trial: [method for method in methods(trial) if (trial, method) not in done] for trial in TRIALS}
    waiting = [trial for trial in TRIALS if missing[trial]]
    corpora = {name: corpus(folders, name) for name in dict.fromkeys(trial.data for trial in waiting)}
    with parallel_config("loky", inner_max_num_threads=1):
        jobs = (delayed(run)(trial, missing[trial], corpora[trial.data]) for trial in waiting)
        for found in Parallel(-1, return_as="generator_unordered", batch_size=1, verbose=10)(jobs):
            rows += found
            publish(rows)
    publish(rows)


if __name__ == "__main__":
    main()
