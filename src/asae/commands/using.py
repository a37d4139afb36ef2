"""The commands that take a saved model: `asae explore`, `asae explain` and `asae export`."""

import glob
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from asae.activations.splits import held_out_images
from asae.activations.store import ActivationStore
from asae.commands.model_folder import held_out_share
from asae.commands.report import say
from asae.errors import InputError
from asae.explorer import site
from asae.figures.explanations import draw_rows
from asae.runtime.files import atomic_file
from asae.runtime.outputs import replacing, sole_writer
from asae.runtime.progress import progress
from asae.scores.reproducibility import reproducibility
from asae.uses.explanation import Explainer
from asae.uses.export import export_model
from asae.uses.pretrained import load_or_pretrained

_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_MOST_PICTURES = 50  # beyond this one figure is too tall to draw


def explore(model: Path, store: Path, out: Path, runs: list[Path], images: Path | None = None, **labels: Any) -> None:
    opened = ActivationStore(store, **labels)
    opened.image_folder = images or opened.image_folder
    models = [load_or_pretrained(folder) for folder in (model, *runs)]
    with sole_writer(out, site.KIND):
        # On the images that `asae fit` held out, so that both commands give one score.
        unseen = held_out_images(opened, held_out_share(model))
        scores = reproducibility(models, unseen, details=True) if runs else None
        say(f"Open {site.write_explorer(models, opened, out, scores)} in a browser.")


def explain(
    model: Path,
    pictures: list[Path],
    out: Path,
    concepts: int = 6,
    target: str | None = None,
    overwrite: bool = False,
    ids: list[int] | None = None,
    **source: Any,
) -> None:
    if out.suffix.lower() not in _SUFFIXES or out.is_dir():
        raise InputError(f"--out {out} must be a file that ends in one of {', '.join(_SUFFIXES)}.")
    if out.exists() and any(picture.exists() and out.samefile(picture) for picture in pictures):
        raise InputError(f"--out {out} is one of the pictures. Choose another name.")
    if len(pictures) > _MOST_PICTURES:
        raise InputError(f"One figure holds {_MOST_PICTURES} pictures, and {len(pictures)} were given.")
    explainer = Explainer(load_or_pretrained(model), **source)
    found = (explainer(picture, target) for picture in progress(pictures, "explaining"))
    figure = draw_rows([row for explanation in found for row in explanation.rows(concepts, ids)])
    with (
        replacing(out.parent, [glob.escape(out.name)], read=[out.name] * overwrite) as new,
        atomic_file(new / out.name) as file,
    ):
        figure.savefig(file, format=out.suffix[1:].lower(), dpi=150)
    plt.close(figure)
    say(f"Wrote {out}.")


def export(model: Path, format_name: str, out: Path) -> None:
    export_model(load_or_pretrained(model), format_name, out)
    say(f"Wrote the {format_name} export to {out}.")
