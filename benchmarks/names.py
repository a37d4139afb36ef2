"""Does a name pick out its concept's crops in unseen images? `python -m benchmarks.names` writes names.md."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import asae
from asae.activations.image_text import Judge
from asae.figures.tables import markdown
from asae.study.lab import Lab
from asae.uses.naming import crop_vectors
from asae.uses.pretrained import shipped_names
from benchmarks.harness import Row

CROPS, LINE_UP = 3, 10
PAGE = f"""# Names

Written by `make bench-names`, for the dictionaries that come with the package. Their names are model-labelled, from the
ImageNet sample. Here each concept's top {CROPS} crops come from the {{n_pictures}} held-out pictures of Caltech 101,
which neither a dictionary nor the naming saw.

One such crop stands in a *line-up* with {LINE_UP - 1} random crops of other concepts. *Picked* is the chance that it
fits the phrase best, which is {1 / LINE_UP:.0%} for a guess. It is a mean ± its standard error over the concepts.
A *refused proposal* is the best phrase of a concept whose crops disagreed. The *top class* is the Caltech class in
which the concept is strongest on training pictures.

The SigLIP that proposed the names also judges the line-ups, so a mistake that it makes consistently counts as right.
That favours the names. The pictures favour the classes, for they show those very classes. Another concept of the same
name counts as a rival, which lowers every figure.

"""


def picked(crops: Sequence[NDArray[np.float32]], phrases: NDArray[np.float32]) -> pd.Series:
    """For each concept that fires, the chance that its crop beats all the others of a line-up."""
    owners = np.repeat(np.arange(len(crops)), [len(seen) for seen in crops])
    fits = np.concatenate([seen for seen in crops if len(seen)]) @ phrases.T
    chances = {}
    for concept in np.unique(owners):
        own, others = fits[owners == concept, concept], fits[owners != concept, concept]
        chances[concept] = ((own[:, None] > others).mean(axis=1) ** (LINE_UP - 1)).mean()
    return pd.Series(chances)


def summary(crops: Sequence[NDArray[np.float32]], table: pd.DataFrame, judge: Judge) -> Iterator[Row]:
    def by(phrases: pd.Series) -> pd.Series:
        places, distinct = pd.factorize(phrases)
        return picked(crops, judge.phrases(list(distinct))[places])

    proposals, classes = by(table["proposed_name"]), by(table["first_class"].str.replace("_", " "))
    named = table["name"][proposals.index] != ""
    for concepts, phrase, chances in (
        ("named", "name", proposals[named]),
        ("named", "top class", classes[named]),
        ("unnamed", "refused proposal", proposals[~named]),
        ("unnamed", "top class", classes[~named]),
    ):
        mean = f"{chances.mean():.0%} ± {100 * chances.sem():.0f}"
        yield {"concepts": f"{len(chances)} {concepts}", "phrase": phrase, "picked": mean}


def main() -> None:
    judge, lab = Judge(), Lab("caltech")
    unseen, models = lab.held_out(lab.lead), {name: asae.pretrained(name) for name in shipped_names()}
    table = pd.DataFrame(
        {"dictionary": name} | row
        for name, model in models.items()
        for row in summary(crop_vectors(model, unseen, judge, CROPS), model.concepts_, judge)
    )
    Path(__file__).with_suffix(".md").write_text(PAGE.format(n_pictures=len(unseen)) + markdown(table), "utf-8")


if __name__ == "__main__":
    main()
