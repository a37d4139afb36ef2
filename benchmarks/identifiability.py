"""Does the default find objects as well as TopK? `python -m benchmarks.identifiability` writes identifiability.md."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.preprocessing import StandardScaler

import asae
from asae.figures.tables import markdown
from asae.images.collages import OBJECTS_PER_COLLAGE, object_sets, write_collages
from asae.runtime.machine import describe_hardware
from asae.scores.identifiability import benchmark
from asae.study.contests import pooled
from asae.study.methods import PRIMED, REFINED, REFINED_TOPK
from benchmarks.concepts import METHODS
from benchmarks.corpora import DINO
from benchmarks.harness import Row, verdict

WORK = Path("data/benchmarks")
TUNED_ON = ("animals", "cards", "landscapes")
COMPARED, SEEDS, RATE_FACTORS = ("TopK", PRIMED, REFINED_TOPK, REFINED), range(3), (0.5, 1, 2)
COLLAGES, TRAINING = 4000, 2000
BUDGET = {"top_k": OBJECTS_PER_COLLAGE, "max_steps": 1000, "batch_size": 128, "precision": "float32"}


def accuracies() -> Iterator[Row]:
    sets = {theme: members for theme, members in object_sets().items() if theme not in TUNED_ON}
    present = write_collages(WORK / "collages", sets, COLLAGES, 128, seed=0)
    store = asae.extract(WORK / "collages", DINO, out=WORK / "collage-tokens", image_size=112, precision="float32")
    for number, (theme, flags) in enumerate(present.items()):
        raw = pooled(store, np.arange(COLLAGES) + number * COLLAGES, "mean")
        X = StandardScaler().fit(raw[:TRAINING]).transform(raw)
        for method, seed in product(COMPARED, SEEDS):
            kind, settings = METHODS[method]
            own = settings | ({"n_centroids": COLLAGES // 4} if kind is asae.ArchetypalSAE else {})
            models = [kind(flags.shape[1], **BUDGET, **own, rate_factor=f, random_state=seed) for f in RATE_FACTORS]
            objects = benchmark(models, (X[:TRAINING], flags[:TRAINING]), (X[TRAINING:], flags[TRAINING:]))
            yield {"set": theme, "method": method} | pd.DataFrame(objects)[["paper_rule", "floor"]].mean().to_dict()


def main() -> None:
    rows = pd.DataFrame(accuracies())
    table = rows.pivot_table("paper_rule", "set", "method", sort=False).assign(
        Floor=rows.groupby("set")["floor"].mean()
    )
    leads = table[[PRIMED, REFINED]].sub(table["TopK"], axis=0)
    targets = pd.DataFrame(
        {
            "lead": leads.mean().map("{:+.3f}".format),
            "standard error over sets": leads.sem().map("{:.3f}".format),
            "target": [verdict("-0.01", lead >= -0.01) for lead in leads.mean()],
        }
    )
    table.loc["Mean"] = table.mean()
    Path(__file__).with_suffix(".md").write_text(
        f"# Finding the objects in collages\n\nWritten by `make bench-identifiability` on {describe_hardware()}. "
        "[docs/performance.md](../docs/performance.md#our-recipe-on-other-data) has the method.\n\n"
        f"## Against plain TopK\n\n{markdown(targets.reset_index())}\n"
        f"## Accuracy on each set\n\n{markdown(table.map('{:.3f}'.format).reset_index())}"
    )


if __name__ == "__main__":
    main()
