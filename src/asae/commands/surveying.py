"""`asae survey`"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

from asae.commands.extracting import store_for
from asae.commands.model_folder import ACTIVATIONS
from asae.commands.report import say
from asae.figures.tables import as_csv, write_csv
from asae.runtime.files import atomic_file, readable
from asae.runtime.outputs import replacing, sole_writer
from asae.runtime.progress import progress
from asae.scores.image_tables import blocks
from asae.uses import survey as surveys
from asae.uses.pretrained import load_or_pretrained

KIND = "survey"
_FILES = ("scores.csv", "thresholds.csv", "top_images.csv", "contrasts.csv", "concepts.png")
LISTED, DRAWN = 10, 12  # images a concept and concepts a class in the tables; concepts in the figure


def survey(model: Path, images: Path, out: Path, device: str = "auto", **labels: Any) -> None:
    opened = load_or_pretrained(model).set_params(device=device)
    with sole_writer(out, KIND), replacing(out, _FILES) as new:
        found = surveys.survey(opened, store := store_for(opened, images, out / ACTIVATIONS, device, **labels))
        _write_scores(found, new / "scores.csv")
        shares = [found.has(concept).mean() for concept in found.scores]
        concepts = opened.concepts_[["name"]].assign(threshold=found.thresholds, share_of_images=shares)
        write_csv(new / "thresholds.csv", concepts.reset_index())
        write_csv(new / "top_images.csv", pd.DataFrame(_top_images(found), columns=["concept", "image", "score"]))
        write_csv(new / "contrasts.csv", contrasts := _contrasts(found))
        figure = found.plot((_most_telling(contrasts) or found.thresholds.nlargest(DRAWN).index)[:DRAWN])
        with atomic_file(new / "concepts.png") as file:
            figure.savefig(file, format="png", dpi=150)
        plt.close(figure)
    say(f"Surveyed {len(store):,} images. The tables and concepts.png are in {out}.")


def _write_scores(found: surveys.Survey, path: Path) -> None:
    with atomic_file(path) as file:
        for block in blocks(*found.scores.shape):
            rows = found.scores.iloc[block].rename(index=readable).reset_index()
            rows.insert(1, "label", found.labels.iloc[block].to_numpy())
            file.write(as_csv(rows, header=block.start == 0))


def _top_images(found: surveys.Survey) -> Iterator[tuple[int, str, float]]:
    for concept in found.scores:
        for image, score in found.scores[concept][found.top_images(concept, LISTED)].items():
            yield concept, readable(image), score


def _contrasts(found: surveys.Survey) -> pd.DataFrame:
    classes = sorted(found.labels.unique())
    if len(classes) < 2:
        return pd.DataFrame(columns=["class", "concept", "name", "in_class", "in_rival", "rival", "elsewhere", "auc"])
    tables = {label: found.contrast(label).head(LISTED) for label in progress(classes, "contrasting classes")}
    return pd.concat(tables, names=["class"]).reset_index()


def _most_telling(contrasts: pd.DataFrame) -> list[int]:
    """Each class's first concept comes before any class's second."""
    place, lag = contrasts.groupby("class").cumcount(), contrasts["in_rival"] - contrasts["in_class"]
    return contrasts.assign(place=place, lag=lag).sort_values(["place", "lag"])["concept"].unique().tolist()
