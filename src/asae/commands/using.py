"""The commands that take a saved model: `asae explore`, `asae explain` and `asae export`."""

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
from asae.runtime.outputs import sole_writer
from asae.runtime.progress import progress
from asae.scores.reproducibility import reproducibility
from asae.uses.explanation import Explainer
from asae.uses.export import export_model
from asae.uses.pretrained import load_or_pretrained

_SIGNATURE = "A figure of asae explain"
# How each kind of figure carries it.
_SIGNED: dict[str, dict[str, Any]] = {
    ".png": {"metadata": {"Description": _SIGNATURE}},
    **{suffix: {"pil_kwargs": {"comment": _SIGNATURE}} for suffix in (".jpg", ".jpeg")},
    **{suffix: {"metadata": {"Creator": _SIGNATURE}} for suffix in (".pdf", ".svg")},
}
_MOST_PICTURES = 50  # beyond this one figure is too tall to draw


def explore(
    model: Path, store: Path, out: Path, runs: list[Path], images: Path | None = None, labels: Path | None = None
) -> None:
    opened = ActivationStore(store, labels=labels)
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
    if out.suffix.lower() not in _SIGNED or out.is_dir():
        raise InputError(f"--out {out} must be a file that ends in one of {', '.join(_SIGNED)}.")
    if out.exists() and any(picture.exists() and out.samefile(picture) for picture in pictures):
        raise InputError(f"--out {out} is one of the pictures. Choose another name.")
    if out.exists() and not overwrite and _SIGNATURE.encode() not in out.read_bytes():
        raise InputError(
            f"--out {out} exists, and is not marked as a figure of `asae explain`. Choose another name, or give "
            "--overwrite."
        )
    if len(pictures) > _MOST_PICTURES:
        raise InputError(f"One figure holds {_MOST_PICTURES} pictures, and {len(pictures)} were given.")
    explainer = Explainer(load_or_pretrained(model), **source)
    found = (explainer(picture, target) for picture in progress(pictures, "explaining"))
    figure = draw_rows([row for explanation in found for row in explanation.rows(concepts, ids)])
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(out, contested=True) as file:
        figure.savefig(file, format=out.suffix[1:].lower(), dpi=150, **_SIGNED[out.suffix.lower()])
    plt.close(figure)
    say(f"Wrote {out}.")


def export(model: Path, format_name: str, out: Path) -> None:
    export_model(load_or_pretrained(model), format_name, out)
    say(f"Wrote the {format_name} export to {out}.")
