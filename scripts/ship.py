"""Write the dictionary that comes with the package, with its concepts and its card.

It needs the caltech profile's `images` stage. All else is the profile's own work on its first backbone, done here if no
stage has done it yet. `asae name` then adds the names: see docs/contributing.md.
"""

from functools import partial

import numpy as np
import pandas as pd

import asae
from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator
from asae.runtime.repository import git
from asae.scores.detection import image_codes
from asae.scores.rates import best_factor, next_factor
from asae.scores.reproducibility import TRUSTED_ABOVE
from asae.study.lab import Lab
from asae.study.methods import PRIMED
from asae.uses.pretrained import SHIPPED

CARD = """\
# {name}

A primed RA-SAE of the final patch tokens of `{backbone}`, at {size} pixels: {n_components} concepts,
{top_k} active a token. Open it with `asae.pretrained("{name}")`, or run
`asae explain {name} photo.jpg --out concepts.png`.

| | |
| --- | --- |
| Source | the first run of the `caltech` profile, not a chosen seed; written by `make ship` at {commit} |
| Data | {n_images:,} pictures of Caltech 101 (Fei-Fei, Fergus and Perona, 2004), in {n_classes} classes |
| Training | {max_steps:,} steps of {batch_size:,} tokens, with `rate_factor={factor:g}`, chosen on training pictures |
| On {n_held_out} held-out pictures | R² {r2:.3f}; {dead_codes:.1%} of the concepts never fire |
| Concepts that score above {trusted} | {on_reruns:.0%} on reruns, and {on_halves:.0%} on halves |
| Licence | MIT. The backbone is downloaded separately, under Apache 2.0. |

`{table}`, which is the model's `concepts_`, has a row for each concept:

- `name`: model-labelled by `asae name`, and not edited. It is the `proposed_name` where enough `agreeing_crops` back
  it. The crops are from the 1,000 photographs of the ImageNet sample (Deng et al., 2009), which are more varied than
  Caltech's. [The names were tested](../../../../benchmarks/names.md) on other pictures.
- `on_reruns`: `asae.reproducibility` against the other runs on the same pictures, with held-out codes.
- `on_halves`: the lesser of that score against two runs that share no picture with each other. Each saw half of this
  model's pictures, so the test is easier than one on wholly new pictures. `explain` prints this one.
- `first_class` to `third_class`: the Caltech classes with the highest mean code. `first_share` is the first one's share
  of all the classes' means. They say where a concept fires, and are not names for it.

**Limits.** Caltech 101 shows mostly one centred object, some as drawings, and our selection leaves out its faces.
Anything else is described by the nearest concepts that those pictures taught. Some concepts are backgrounds, positions
or artefact tokens. The concept numbers belong to this file: another fit numbers them differently.
"""


def searched_factor(lab: Lab) -> float:
    """Notebook 21's search, for this one method and backbone."""
    curve: dict[float, float] = {}
    factors, budget = lab.params.sae.rate_factors, lab.params.searched
    for _ in range(1 + lab.params.sae.rate_widenings):
        grid = [lab.series(lab.lead, PRIMED, "resampled", budget, n_runs=1, rate_factor=f) for f in factors]
        curve |= zip(factors, lab.score(grid, lambda runs, name: runs[0].score(lab.left_out(name, 0))), strict=True)
        if not (further := next_factor(curve)):
            break
        factors = [further]
    print("Validation R² by rate factor:", {factor: round(r2, 4) for factor, r2 in sorted(curve.items())})
    return best_factor(curve)


def prepare(lab: Lab) -> None:
    lab.extract(lab.lead, lab.root / lab.load_split()["folder"], lab.data / "activations" / lab.lead)
    missing = [(lab.lead, run) for run in range(lab.n_runs) if not lab.centroid_file(lab.lead, run).exists()]
    lab.workers.map(partial(lab.distil, verbose=False), missing, "K-Means")


def top_classes(model: DictionaryEstimator, lab: Lab) -> pd.DataFrame:
    train = lab.train(lab.lead)
    means = pd.DataFrame(image_codes(model, train)).groupby(np.array(train.store.labels)[train.images]).mean()
    order = np.argsort(-means.to_numpy(), axis=0, kind="stable")
    names = {f"{rank}_class": means.index[order[place]] for place, rank in enumerate(("first", "second", "third"))}
    return pd.DataFrame(names | {"first_share": (means.max() / means.sum()).fillna(0).to_numpy()})


def main() -> None:
    prepare(lab := Lab("caltech"))
    factor, held_out = searched_factor(lab), lab.held_out(lab.lead)
    whole = lab.series(lab.lead, PRIMED, rate_factor=factor)
    disjoint = lab.series(lab.lead, PRIMED, "disjoint", n_runs=1, rate_factor=factor)
    lab.fit_all([whole, disjoint])
    (model, *reruns), halves = lab.models(whole), lab.models(disjoint)
    scores = pd.DataFrame(
        {
            "on_reruns": asae.reproducibility([model, *reruns], held_out),
            "on_halves": np.minimum(*(asae.reproducibility([model, half], held_out) for half in halves)),
        }
    )
    model.snapshots_, model.snapshot_steps_ = model.snapshots_[:0], model.snapshot_steps_[:0]
    model.concepts_ = scores.join(top_classes(model, lab)).round(3)
    model.set_params(n_snapshots=0).save(folder := SHIPPED / lab.lead)
    facts = {
        "name": lab.lead,
        "backbone": held_out.store.backbone,
        "size": held_out.store.crop.size,
        "commit": git(lab.root, "rev-parse", "--short", "HEAD"),
        "n_images": len(lab.train(lab.lead).images),
        "n_held_out": len(held_out.images),
        "n_classes": len(set(held_out.store.labels)),
        "trusted": TRUSTED_ABOVE,
        "table": concept_table.FILE,
        "factor": factor,
    }
    facts |= lab.sizes(lab.lead) | model.summarise(held_out) | (scores > TRUSTED_ABOVE).mean().to_dict()
    (folder / "README.md").write_text(CARD.format(**facts), encoding="utf-8")


if __name__ == "__main__":
    main()
