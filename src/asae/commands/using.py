"""The commands that take a saved model: `asae explore`, `asae explain` and `asae export`."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from asae.activations.store import ActivationStore
from asae.commands.report import say
from asae.dictionaries.loading import load
from asae.errors import InputError
from asae.explorer.site import write_explorer
from asae.figures.explanations import draw_rows
from asae.runtime.files import atomic_file
from asae.runtime.progress import progress
from asae.uses.explanation import Explainer
from asae.uses.export import export_model
from asae.uses.pretrained import load_or_pretrained

_FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_MOST_PICTURES = 50  # beyond this one figure is too tall to draw


def explore(model: Path, store: Path, out: Path, runs: list[Path], images: Path | None = None) -> None:
    opened = ActivationStore(store)
    opened.image_folder = images or opened.image_folder
    say(f"Open {write_explorer([load(folder) for folder in (model, *runs)], opened, out)} in a browser.")


def explain(
    model: Path, pictures: list[Path], out: Path, concepts: int = 6, target: str | None = None, **source: Any
) -> None:
    if out.suffix.lower() not in _FIGURE_SUFFIXES or out.is_dir():
        raise InputError(f"--out {out} must be a file that ends in one of {', '.join(_FIGURE_SUFFIXES)}.")
    if out.exists() and any(picture.exists() and out.samefile(picture) for picture in pictures):
        raise InputError(f"--out {out} is one of the pictures. Choose another name.")
    if len(pictures) > _MOST_PICTURES:
        raise InputError(f"One figure holds {_MOST_PICTURES} pictures, and {len(pictures)} were given.")
    explainer = Explainer(load_or_pretrained(model), **source)
    rows = [row for picture in progress(pictures, "explaining") for row in explainer(picture, target).rows(concepts)]
    figure = draw_rows(rows)
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(out) as file:
        figure.savefig(file, format=out.suffix[1:].lower(), dpi=150)
    plt.close(figure)
    say(f"Wrote {out}.")


def export(model: Path, format_name: str, out: Path) -> None:
    export_model(load_or_pretrained(model), format_name, out)
    say(f"Wrote the {format_name} export to {out}.")
