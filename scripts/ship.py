"""Write a new dictionary that comes with the package, with its concepts and its card.

It needs the caltech profile's `images` stage, and the ImageNet sample. `asae name` then adds the names: see
docs/contributing.md.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import asae
from asae.activations.joined import Joined
from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator
from asae.runtime.repository import git
from asae.scores.detection import image_codes
from asae.scores.reproducibility import TRUSTED_ABOVE
from asae.study.lab import Lab
from asae.uses.pretrained import SHIPPED

CARD = """\
# {name}

A primed RA-SAE of the final patch tokens of `{backbone}`, at {size} pixels: {n_components} concepts,
{top_k} active a token. Open it with `asae.pretrained("{name}")`, or run
`asae explain {name} photo.jpg --out concepts.png`.

| | |
| --- | --- |
| Source | seed {seed}, which was not chosen; written by `make ship` at {commit} |
| Data | {n_images:,} pictures of Caltech 101 (Fei-Fei, Fergus and Perona, 2004), in {n_classes} classes, and the \
{n_photographs:,} photographs of the ImageNet sample (Deng et al., 2009) |
| Training | {max_steps:,} steps of {batch_size:,} tokens, and otherwise the defaults of `ArchetypalSAE` |
| On {n_held_out} held-out Caltech pictures | R² {r2:.3f}; {dead_codes:.1%} of the concepts never fire |
| Concepts that score above {trusted} | {on_reruns:.0%} on reruns, and {on_halves:.0%} on halves |
| Licence | MIT. The backbone is downloaded separately, under Apache 2.0. |

`{table}`, which is the model's `concepts_`, has a row for each concept:

- `name`: model-labelled by `asae name`, and not edited. It is the `proposed_name` where enough `agreeing_crops` back
  it. The crops are from the ImageNet sample, which is more varied than Caltech.
  [The names were tested](../../../../benchmarks/names.md) on other pictures.
- `on_reruns`: `asae.reproducibility` against two other runs on the same pictures, with held-out codes.
- `on_halves`: the lesser of that score against two runs that share no picture with each other. Each saw half of this
  model's pictures, so the test is easier than one on wholly new pictures. `explain` prints this one.
- `first_class` to `third_class`: the Caltech classes with the highest mean code. `first_share` is the first one's share
  of all the classes' means. They say where a concept fires, and are not names for it.

**Limits.** Caltech 101 shows mostly one centred object, some as drawings, and our selection leaves out its faces.
The ImageNet sample has only one photograph of each class. Anything else is described by the nearest concepts that those
pictures taught. Some concepts are backgrounds, positions or artefact tokens. The concept numbers belong to this file:
another fit, such as one in the report, numbers them differently.
"""


def top_classes(model: DictionaryEstimator, lab: Lab) -> pd.DataFrame:
    train = lab.train(lab.lead)
    means = pd.DataFrame(image_codes(model, train)).groupby(np.array(train.store.labels)[train.images]).mean()
    order = np.argsort(-means.to_numpy(), axis=0, kind="stable")
    names = {f"{rank}_class": means.index[order[place]] for place, rank in enumerate(("first", "second", "third"))}
    return pd.DataFrame(names | {"first_share": (means.max() / means.sum()).fillna(0).to_numpy()})


def main(name: str, sample: str) -> None:
    if (folder := SHIPPED / name).exists():
        sys.exit(f"{name} is shipped already, and people's concept numbers depend on it. Choose another NAME.")
    lab = Lab("caltech")
    lab.extract(lab.lead, lab.root / lab.load_split()["folder"], lab.data / "activations" / lab.lead)
    photographs = lab.extract(lab.lead, Path(sample), lab.more_store(lab.lead))
    sizes, held_out = lab.sizes(lab.lead), lab.held_out(lab.lead)

    order = np.random.default_rng(lab.params.seed).permutation(len(photographs))
    parts = [lab.with_more(lab.lead)] * 3
    parts += [Joined(lab.half(lab.lead, run), photographs.subset(np.sort(order[run::2]))) for run in (0, 1)]
    model, *others = (
        asae.ArchetypalSAE(**sizes, verbose=True, random_state=lab.seed(run)).fit(tokens)
        for run, tokens in enumerate(parts)
    )
    scores = pd.DataFrame(
        {
            "on_reruns": asae.reproducibility([model, *others[:2]], held_out),
            "on_halves": np.minimum(*(asae.reproducibility([model, half], held_out) for half in others[2:])),
        }
    ).round(3)  # the card counts them as the table prints them
    model.concepts_ = scores.join(top_classes(model, lab)).round(3)
    model.set_params(verbose=False).save(folder)
    facts = {
        "name": name,
        "backbone": held_out.store.backbone,
        "size": held_out.store.crop.size,
        "seed": model.random_state,
        "commit": git(lab.root, "rev-parse", "--short", "HEAD"),
        "n_images": len(lab.train(lab.lead).images),
        "n_photographs": len(photographs),
        "n_held_out": len(held_out.images),
        "n_classes": len(set(held_out.store.labels)),
        "trusted": TRUSTED_ABOVE,
        "table": concept_table.FILE,
    }
    facts |= sizes | model.summarise(held_out) | (scores > TRUSTED_ABOVE).mean().to_dict()
    (folder / "README.md").write_text(CARD.format(**facts), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
