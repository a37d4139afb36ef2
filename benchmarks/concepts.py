"""Do concepts come back on different images? `python -m benchmarks.concepts` writes concepts.csv and concepts.md.

Finished trials are kept in the CSV file and are not run again. Delete it to start afresh.
"""

import tempfile
import time
from collections.abc import Callable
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
from asae.study.methods import PRIMED, PRIMED_TWIN, REFINED, REFINED_TOPK, RIDGE
from benchmarks.corpora import RESNET, RESNET_50, Folders, other_classes
from benchmarks.harness import Row, verdict

TABLE = Path(__file__).with_suffix(".csv")
BUDGET = {"top_k": 32, "batch_size": 1024, "precision": "float32"}
RIVAL_RATE = 0.08  # over √d: the encoder's rate that gave TopK its best R² at this budget
NMF = "Semi-NMF"
# Ours comes before its twin, which reuses its priming and so is not timed.
METHODS = {
    "TopK": (asae.SAE, {}),
    RIDGE: (asae.SAE, {"ridge": 0.1}),
    PRIMED: (asae.ArchetypalSAE, {}),
    PRIMED_TWIN: (asae.SAE, {"init": "primed"}),
    NMF: (asae.SemiNMF, {}),
    REFINED_TOPK: (asae.SAE, {"refinements": 2}),
    REFINED: (asae.ArchetypalSAE, {"refinements": 2}),
}
TIMED = ("TopK", PRIMED, REFINED)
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
    steps: int = 3000


SETTING = ["data", "atoms", "steps", "protocol"]  # trials that agree in these are averaged
WHOLE, OTHER, TEXT = "Caltech", "Caltech, other classes", "DistilGPT2"
WITH_REFINEMENTS = [Trial(data, 512, "disjoint", 0, 2000) for data in (OTHER, "ResNet-50, other classes", TEXT)]
TRIALS = [
    *WITH_REFINEMENTS,
    Trial(WHOLE, 1024, "independent", 0),
    *(Trial(data, 1024, "disjoint", number) for data in (WHOLE, OTHER) for number in range(3)),
    Trial("ResNet-18, other classes", 1024, "disjoint", 0),
    Trial("ImageNet sample", 1024, "disjoint", 0),
    Trial(OTHER, 512, "disjoint", 0),
    Trial(TEXT, 1024, "disjoint", 0),
    Trial(OTHER, 2048, "disjoint", 0),
    Trial(OTHER, 1024, "independent", 0),
]


def methods(trial: Trial) -> list[str]:
    """Semi-NMF is far slower than the SAEs, so with 1,024 atoms it has one pair on each set of Caltech classes."""
    if trial in WITH_REFINEMENTS:
        return ["TopK", PRIMED, NMF, REFINED_TOPK, REFINED]
    has_nmf = trial in (Trial(WHOLE, 1024, "disjoint", 0), Trial(OTHER, 1024, "disjoint", 0))
    return ["TopK", RIDGE, PRIMED, PRIMED_TWIN, *[NMF] * has_nmf]


def corpus(folders: Folders, name: str) -> StoreSubset | np.ndarray:
    return {
        WHOLE: lambda: folders.store("caltech"),
        OTHER: lambda: other_classes(folders.store("caltech")),
        "ResNet-18, other classes": lambda: other_classes(folders.store("caltech", RESNET, 160, "layer3")),
        "ResNet-50, other classes": lambda: other_classes(folders.store("caltech", RESNET_50, 224)),
        "ImageNet sample": lambda: folders.store("imagenet"),
        TEXT: folders.text,
    }[name]()


def part(data: StoreSubset | np.ndarray, chosen: np.ndarray) -> Any:
    if isinstance(data, StoreSubset):
        return data.store.subset(data.images[np.sort(chosen)])
    return data[np.sort(chosen)]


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
            model = kind(trial.atoms, **BUDGET, **settings, max_steps=trial.steps, random_state=10 * trial.number + run)
            if method in ("TopK", RIDGE, REFINED_TOPK):
                model.set_params(learning_rate=RIVAL_RATE / held_out.shape[-1] ** 0.5)
            started = time.process_time()
            model.fit(part(data, chosen), checkpoint=None if method == REFINED else scratch)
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


def _lead(ours: pd.Series, rival: pd.Series, name: str, least: float | None) -> str:
    if np.isnan(lead := ours[name] - rival[name]):
        return "–"
    return f"{lead:+.3f}" + ("" if least is None else f" ({verdict(f'{least:+g}', lead >= least)})")


def _time(ours: pd.Series, topk: pd.Series, most: int) -> str:
    slower = ours["seconds"] / topk["seconds"]
    return f"{slower:.2f}× ({verdict(f'{most}×', slower < most)})"


def default_targets(fits: pd.DataFrame) -> Row:
    ours, topk = fits.loc[PRIMED], fits.loc["TopK"]
    is_disjoint, own = ours["protocol"] == "disjoint", ours["stability"]
    return {
        "stability": _lead(ours, topk, "stability", 0.08)
        if is_disjoint
        else f"{own:.3f} ({verdict('0.85', own >= 0.85)})",
        "code corr.": _lead(ours, topk, "code_correlation", 0.03 if is_disjoint else None),
        "R²": _lead(ours, topk, "r2", -0.01),
        "class AP": _lead(ours, topk, "class_ap", 0),
        "time": _time(ours, topk, 3),
    }


def refined_targets(fits: pd.DataFrame) -> Row:
    ours, topk = fits.loc[REFINED], fits.loc["TopK"]
    return {
        "stability, against Semi-NMF": _lead(ours, fits.loc[NMF], "stability", 0),
        "R²": _lead(ours, topk, "r2", 0),
        "R², against refined TopK": _lead(ours, fits.loc[REFINED_TOPK], "r2", None),
        "class AP": _lead(ours, topk, "class_ap", 0),
        "time": _time(ours, topk, 5),
    }


def targets(means: pd.DataFrame, method: str, judge: Callable[[pd.DataFrame], Row]) -> str:
    trials = ((keys, fits.set_index("method")) for keys, fits in means.groupby(SETTING, sort=False))
    rows = [dict(zip(SETTING, keys, strict=True)) | judge(fits) for keys, fits in trials if method in fits.index]
    return markdown(pd.DataFrame(rows))


def _fit_of(row: Row) -> tuple[Trial, str]:
    return Trial(*(row[name] for name in Trial._fields)), row["method"]


def unfinished(rows: list[Row]) -> dict[Trial, list[str]]:
    """The methods to fit in each trial that lacks any. Those whose times are compared are only fitted together."""
    done, waiting = set(map(_fit_of, rows)), {}
    for trial in TRIALS:
        if lacking := {method for method in methods(trial) if (trial, method) not in done}:
            wanted = lacking if lacking.isdisjoint(TIMED) else lacking.union(TIMED)
            waiting[trial] = [method for method in methods(trial) if method in wanted]
    return waiting


def replace(rows: list[Row], found: list[Row]) -> list[Row]:
    refitted = set(map(_fit_of, found))
    return [row for row in rows if _fit_of(row) not in refitted] + found


def report(rows: pd.DataFrame) -> str:
    """Of the trials that every method has finished."""
    waiting, by = unfinished(rows.to_dict("records")), [*SETTING, "method"]
    rows = rows[~rows.set_index(list(Trial._fields)).index.isin(list(waiting))]
    names = list(dict.fromkeys(trial.data for trial in TRIALS))
    rows = rows.assign(place=rows["data"].map(names.index), column=rows["method"].map(list(METHODS).index))
    rows = rows.sort_values(["place", *SETTING[1:], "column"], kind="stable")
    means = mean_and_spread(rows, by)
    cells = {title: list(map(plus_minus, means[name], means[f"{name}_sd"])) for name, title in HEADINGS.items()}
    text = (
        f"# Concepts that come back\n\nWritten by `make bench-concepts` on {'; '.join(rows['hardware'].unique())}: "
        f"{len(TRIALS) - len(waiting)} of {len(TRIALS)} trials. "
        "[docs/performance.md](../docs/performance.md#our-recipe-on-other-data) has the method.\n\n"
        f"## The default against TopK, with each target\n\n{targets(means, PRIMED, default_targets)}\n"
        f"## With two refinements, against plain TopK\n\n{targets(means, REFINED, refined_targets)}\n"
        "## Every method\n\nMean ± standard deviation over runs or pairs of runs.\n\n"
        f"{markdown(means[by].assign(**cells))}"
    )
    if (promise := rows[rows["metric"].str.contains("_by_")]).empty:
        return text
    shares = promise.pivot_table("value", "metric", "method", sort=False).round(3).reset_index()
    return (
        f"{text}\n## What `reproducibility` promises\n\n"
        f"Shares of one run's concepts on the other classes, as in notebook 23.\n\n{markdown(shares)}"
    )


def publish(rows: list[Row]) -> None:
    write_bytes(TABLE, pd.DataFrame(rows).to_csv(index=False, float_format="%.5g").encode())
    write_bytes(TABLE.with_suffix(".md"), report(pd.read_csv(TABLE)).encode())


def main() -> None:
    folders = Folders.from_command_line()
    rows = pd.read_csv(TABLE).to_dict("records") if TABLE.exists() else []
    waiting = unfinished(rows)
    corpora = {name: corpus(folders, name) for name in dict.fromkeys(trial.data for trial in waiting)}
    with parallel_config("loky", inner_max_num_threads=1):
        jobs = (delayed(run)(trial, lacking, corpora[trial.data]) for trial, lacking in waiting.items())
        for found in Parallel(-1, return_as="generator_unordered", batch_size=1, verbose=10)(jobs):
            rows = replace(rows, found)
            publish(rows)
    publish(rows)


if __name__ == "__main__":
    main()
