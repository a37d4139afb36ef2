"""Write a new dictionary that comes with the package: its model, its named concepts and its card.

python scripts/ship.py NAME CALTECH IMAGENET_SAMPLE WORKING_FOLDER. It resumes its extraction and its fits.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import asae
from asae.activations.image_text import Judge
from asae.images import collection
from asae.images.folder import split_images
from asae.runtime.repository import git
from asae.scores.detection import image_codes
from asae.scores.reproducibility import TRUSTED_ABOVE
from asae.uses.naming import crop_vectors, proposals, with_names
from asae.uses.pretrained import SHIPPED

ROOT = Path(__file__).parents[1]
BACKBONE, ATOMS, STEPS, LINE_UP = "facebook/dinov2-small", 1920, 1600, 10
CARD = """\
# {name}

A refitted Semi-NMF of the final patch tokens of `{backbone}`, at 224 pixels: {atoms:,} concepts, 32 active a token.
Open it with `asae.pretrained("{name}")`, or run `asae explain {name} photo.jpg --out concepts.png`.

| | |
| --- | --- |
| Source | seed 0, which was not chosen; written by `scripts/ship.py` at {commit} |
| Data | {n_images:,} pictures, from Caltech 101 (Fei-Fei, Fergus and Perona, 2004), the ImageNet sample (Deng et al., \
2009) and the open photographs (Kurakin et al., 2018) |
| Training | {steps:,} steps, and otherwise the defaults of `SemiNMF(refit=True)`. The atoms are stored in 16 bits. |
| On {n_held_out} held-out pictures | R² {r2:.3f}; {dead_codes:.1%} of the concepts never fire |
| Concepts that score above {trusted} | {on_halves:.0%} on halves |
| Names | {n_named:,} concepts have one. It picks out their crop among {line_up} on held-out pictures {picked:.0%} of \
the time. |
| Licence | MIT. The backbone is downloaded separately, under Apache 2.0. |

`concepts.csv`, which is the model's `concepts_`, has a row for each concept:

- `name`: model-labelled as by `asae name`, and not edited. It is the `proposed_name` where enough `agreeing_crops` back
  it. The crops are from the ImageNet sample and the open photographs. The SigLIP that proposed the names also judged
  the line-ups above, which favours them. Another concept of the same name counts as a rival, which does not.
- `on_halves`: `asae.reproducibility`, with held-out codes, against two runs that share no picture with each other. Each
  saw half of this model's pictures, so the test is easier than one on wholly new pictures. `explain` prefers concepts
  that score high.
- `mean_strength`: on a quarter of the training pictures. `explain` takes it for what is usual.
- `first_class`: the Caltech class with the highest mean code there, and `first_share`, its share of all the classes'
  means. They say where a concept fires, and are not names for it.

**Limits.** Most of the pictures are Caltech's, which show one centred object, some as drawings. Anything that the three
sets lack is described by the nearest concepts that they taught. Some concepts are backgrounds, positions or artefact
tokens. The concept numbers belong to this file: another fit numbers them differently. It cannot be exported.
"""


def where_it_fires(model, images):
    strengths = pd.DataFrame(image_codes(model, images) * np.linalg.norm(model.components_, axis=1))
    of_caltech = np.char.startswith(images.paths, "caltech/")
    means = strengths[of_caltech].groupby(np.array(images.labels)[of_caltech]).mean()
    shares = (means.max() / means.sum()).fillna(0).round(3)
    return {
        "mean_strength": strengths.mean().astype(float).round(5),
        "first_class": means.idxmax(),
        "first_share": shares,
    }


def picked(crops, names, judge):
    """The mean chance that a named concept's crop fits its name better than all the others of a line-up do."""
    owners = np.repeat(np.arange(len(crops)), [len(seen) for seen in crops])
    places, distinct = pd.factorize(names)
    fits = np.concatenate(crops) @ judge.phrases(list(distinct)).T
    chances = []
    for concept in (concept for concept in np.unique(owners) if names[concept]):
        own, others = fits[owners == concept, places[concept]], fits[owners != concept, places[concept]]
        chances.append(((own[:, None] > others).mean(axis=1) ** (LINE_UP - 1)).mean())
    return np.mean(chances)


def fitted(caltech, sample, work):
    sets = collection.caltech_selection(caltech, work), collection.imagenet_sample(sample)
    collection.gather([*sets, collection.open_photos(ROOT / "data" / "open-photos")], work / "images")
    store = asae.extract(work / "images", BACKBONE, out=work / "tokens")
    train, held_out = map(store.subset, split_images(len(store), 0.1, seed=0))
    order = np.random.default_rng(0).permutation(len(train))
    runs = [
        asae.SemiNMF(ATOMS, refit=True, max_steps=STEPS, random_state=seed).fit(part, checkpoint=work / "fits")
        for seed, part in enumerate([train, *(train.subset(np.sort(order[half::2])) for half in (0, 1))])
    ]
    runs[0].components_ = runs[0].components_.astype(np.float16).astype(np.float32)
    return runs, train, held_out


def main(name, *folders):
    if (folder := SHIPPED / name).exists():
        sys.exit(f"{name} is shipped already, and people's concept numbers depend on it. Choose another name.")
    (runs, train, held_out), judge = fitted(*map(Path, folders)), Judge()
    model, varied = runs[0], train.subset(np.flatnonzero(~np.char.startswith(train.paths, "caltech/")))
    on_halves = asae.reproducibility(runs, held_out).round(3)
    table = model.concepts_.assign(on_halves=on_halves, **where_it_fires(model, train.subset(range(0, len(train), 4))))
    model.concepts_ = with_names(table, proposals(crop_vectors(model, varied, judge), judge))
    facts = model.summarise(held_out) | {"name": name, "backbone": BACKBONE, "atoms": ATOMS, "steps": STEPS}
    facts |= {"commit": git(ROOT, "rev-parse", "--short", "HEAD"), "n_images": len(train), "n_held_out": len(held_out)}
    facts |= {"trusted": TRUSTED_ABOVE, "on_halves": np.mean(on_halves > TRUSTED_ABOVE), "line_up": LINE_UP}
    facts["n_named"] = (model.concepts_["name"] != "").sum()
    facts["picked"] = picked(crop_vectors(model, held_out, judge, 1), model.concepts_["name"], judge)
    model.components_ = model.components_.astype(np.float16)
    model.origin_ |= {"precision": "float32"}  # or `explain` would use bfloat16 on processors that lack it
    model.save(folder)
    (folder / "README.md").write_text(CARD.format(**facts), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
