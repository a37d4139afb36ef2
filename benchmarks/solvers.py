"""Do the solvers' two short cuts change what they find? Writes benchmarks/solvers.md from the caltech profile."""

from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import pandas as pd
import torch

from asae.activations.tokens import Standardised
from asae.dictionaries import mixtures
from asae.figures.summaries import values
from asae.figures.tables import markdown
from asae.report.intervals import by_run, interval
from asae.scores.plausibility import head_scores, present_classes
from asae.study.lab import Lab
from benchmarks.harness import Row, verdict

EVERY = mixtures.UPDATE_EVERY
TOLERANCES = {"r2": 0.005, "stability": 0.02, "present": 0.02}
MANY_CENTROIDS = 32_000


def compared(rows: pd.DataFrame, metric: str, title: str) -> Iterator[Row]:
    for (backbone, method, protocol), part in rows.groupby(["backbone", "method", "protocol"], sort=False):
        exact, summed = (values(part, metric, every=every).to_numpy() for every in (1, EVERY))
        gap = interval(by_run(summed - exact) if metric == "stability" else summed - exact)
        yield {
            "backbone": backbone,
            "method": method,
            "measure": f"{title}, {protocol}" if metric == "stability" else title,
            "every step": f"{exact.mean():.4f}",
            f"every {EVERY} steps": f"{summed.mean():.4f}",
            "difference (95% interval)": f"{gap.mean:+.4f} ({gap.low:+.4f} to {gap.high:+.4f})",
            "target": verdict(f"within {TOLERANCES[metric]}", abs(gap.mean) < TOLERANCES[metric]),
        }


def dense_updates(lab: Lab) -> Iterator[Row]:
    def grid(backbones: list[str], methods: tuple[str, ...], protocol: str) -> list:
        return [
            lab.series(backbone, method, protocol, lab.params.searched, update_every=setting).labelled(
                protocol=protocol, every=every
            )
            for backbone in backbones
            for method in methods
            for every, setting in ((1, None), (EVERY, EVERY))  # None names the study's own fits
        ]

    shared, reseeded = (grid([lab.lead], ("Convex-NMF", "A-SAE", "RA-SAE"), name) for name in ("shared", "independent"))
    headed = list(filter(lab.has_head, lab.backbones))
    elsewhere = grid(headed, ("A-SAE", "RA-SAE"), "independent")
    lab.fit_all(shared + reseeded + elsewhere)
    present = {name: present_classes(lab.train(name), lab.params.plausibility.least_images) for name in headed}
    scores = lab.measure(
        elsewhere, each=lambda model, name: head_scores(model, lab.store(name).head.weight, present[name])
    )
    yield from compared(lab.measure(shared + elsewhere, each=lab.held_out_fit), "r2", "R²")
    yield from compared(lab.measure(shared + reseeded, pairs=lab.agreement), "stability", "stability")
    yield from compared(scores, "present", "plausibility")


def _r2_searching(lab: Lab, searched: int, delta: float) -> float:
    train = lab.train(lab.lead)
    points = Standardised(train, torch.device("cpu")).sample(MANY_CENTROIDS, seed=0).numpy()
    sizes = lab.sizes(lab.lead, lab.params.searched)
    model = lab.estimator("RA-SAE", **sizes, solver="sparse", delta=delta, random_state=0)
    with mock.patch.object(mixtures, "SEARCHED", searched):
        return model.fit(train, centroids=points).score(lab.held_out(lab.lead))


def sparse_searches(lab: Lab) -> Iterator[Row]:
    for delta in (0.0, 1.0):
        jobs = [(lab, searched, delta) for searched in (MANY_CENTROIDS, mixtures.SEARCHED)]
        whole, in_turns = lab.workers.map(_r2_searching, jobs, "searches")
        yield {
            "δ": f"{delta:g}",
            "R², searching all": f"{whole:.4f}",
            "R², searching in turns": f"{in_turns:.4f}",
            "target": verdict(f"within {TOLERANCES['r2']}", abs(in_turns - whole) < TOLERANCES["r2"]),
        }


def main() -> None:
    lab = Lab("caltech")
    sizes = lab.sizes(lab.lead, lab.params.searched)
    page = (
        "# Do the solvers' short cuts change the results?\n\nWritten by `make bench-solvers`, on the caltech profile's "
        f"activations, centroids and rates: {sizes['n_components']} atoms, {sizes['top_k']} active, "
        f"{sizes['max_steps']:,} steps of {sizes['batch_size']} tokens.\n\n"
        f"## The dense solver\n\nW moves at every step, as in the paper and our studies, or every {EVERY} steps; "
        f"{lab.n_runs} runs each. Identifiability is compared in the profile's `identifiability_search` table.\n\n"
        f"{markdown(pd.DataFrame(dense_updates(lab)))}\n"
        f"## The sparse solver\n\nOne run on {lab.lead}, with {MANY_CENTROIDS:,} random tokens as centroids.\n\n"
        f"{markdown(pd.DataFrame(sparse_searches(lab)))}"
    )
    print(page)
    Path(__file__).with_suffix(".md").write_text(page)


if __name__ == "__main__":
    main()
