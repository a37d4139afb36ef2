"""`asae fit`"""

import logging
import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from asae.activations import extraction
from asae.activations.array_shards import ArrayShards, list_shards
from asae.activations.splits import split
from asae.activations.store import MANIFEST, ActivationStore
from asae.commands.report import as_text, fit_lines, return_lines, say
from asae.commands.runs import fit_runs
from asae.dictionaries import model_files
from asae.dictionaries.sae import ArchetypalSAE
from asae.errors import InputError
from asae.explorer import site
from asae.figures.tables import write_csv
from asae.images.folder import has_images, list_images
from asae.runtime import distributed
from asae.runtime.files import check_folder, write_bytes
from asae.scores.reproducibility import reproducibility

_OPTIONS_FOR = {
    "a folder of images": ("backbone", "image_size", "layer", "tokens", "white_level", "overwrite"),
    "saved arrays": ("tensor", "channel_axis"),
}
log = logging.getLogger("asae")


def fit(
    source: Path,
    out: Path,
    held_out: float,
    *,
    runs: int = 1,
    disjoint: bool = False,
    explore: bool = False,
    **options: Any,
) -> None:
    kind = _kind_of(source)
    for_reading = _take_reading_options(options, source, kind)
    options.setdefault("random_state", 0)
    model = ArchetypalSAE(**options, verbose=True)
    _check_parameters(model, held_out, runs, disjoint)
    if explore and kind == "saved arrays":
        raise InputError(f"--explore shows pictures, and {source} holds only activations. Give images or a store.")
    check_folder(out, model_files.KIND)

    data: ActivationStore | ArrayShards
    if kind == "a folder of images":
        distributed.claim_together(out, model_files.KIND)
        shared = {name: options[name] for name in ("precision", "device") if name in options}
        data = extraction.extract(source, out=out / "activations", **for_reading, **shared)
    else:
        data = ActivationStore(source) if kind == "a store" else ArrayShards(source, **for_reading)
    if explore and isinstance(data, ActivationStore):
        data.picture(0)  # missing images should fail now, and not after the fits
    parts, test = split(data, held_out, halves=disjoint)
    # A second half may be one image smaller, which must not change the dictionary's default size.
    n_atoms, *_ = min(model.check_sizes(*part.shape) for part in parts)
    model.set_params(n_components=n_atoms if disjoint else model.n_components)
    _ = data.fingerprint  # finds a NaN before anything is written
    distributed.claim_together(out, model_files.KIND)

    log.info("Fitting on %d tokens of %d features", *parts[0].shape)
    models = fit_runs(model, [parts[0], *[parts[-1]] * (runs - 1)], out / "checkpoints")
    if not distributed.is_leader():
        return
    written = [out, *(out / "runs" / str(index) for index in range(1, runs))]
    for run, folder in zip(models, written, strict=True):
        run.save(folder)
    lines, scores = fit_lines(models[0], data, parts[0], test), None
    if runs > 1:
        scores = reproducibility(models, test)
        lines |= return_lines(scores, models, disjoint)
        written.append(out / "reproducibility.csv")
        write_csv(written[-1], pd.DataFrame({"concept": range(len(scores)), "score": scores}))
    write_bytes(out / "report.txt", as_text(lines).encode())
    say(f"{as_text(lines)}Saved to {out}.")
    if explore and isinstance(data, ActivationStore):
        written.append(out / "explorer")
        say(f"Open {site.write_explorer(models, data, written[-1], scores)} in a browser.")
    elif isinstance(data, ActivationStore):
        say(f"Browse the concepts with `asae explore`, giving it {out} and {data.folder}.")
    shutil.rmtree(out / "checkpoints", ignore_errors=True)
    _warn_of_leftovers(out, written)


def _kind_of(source: Path) -> str:
    if (source / MANIFEST).exists():
        return "a store"
    if (source / model_files.DESCRIPTION).exists() and not has_images(source):
        raise InputError(f"{source} holds a model. Give images or activations.")
    if source.is_file() or (source.is_dir() and list_shards(source) and not has_images(source)):
        return "saved arrays"
    list_images(source)
    return "a folder of images"


def _take_reading_options(options: dict[str, Any], source: Path, kind: str) -> dict[str, Any]:
    for other, names in _OPTIONS_FOR.items():
        if other != kind and (misplaced := [name for name in names if name in options]):
            raise InputError(f"--{misplaced[0].replace('_', '-')} applies to {other}, and {source} is {kind}.")
    return {name: options.pop(name) for name in _OPTIONS_FOR.get(kind, ()) if name in options}


def _check_parameters(model: ArchetypalSAE, held_out: float, runs: int, disjoint: bool) -> None:
    """All that can be checked before the data exists."""
    if not 0 < held_out < 1:
        raise InputError(f"--held-out {held_out} must lie between 0 and 1.")
    if runs < 1 + disjoint:
        raise InputError(f"--runs must be at least {'2 with --disjoint' if disjoint else 1}, not {runs}.")
    try:
        model.check_sizes(n_tokens=10**15, width=10**6)
    except ValueError as error:
        raise InputError(str(error)) from None


def _warn_of_leftovers(out: Path, written: list[Path]) -> None:
    found = [*sorted(out.glob("runs/[0-9]*")), out / "reproducibility.csv", out / "explorer"]
    if stale := [str(path) for path in found if path.exists() and path not in written]:
        log.warning("Left from an earlier fit, and not about this model: %s", ", ".join(stale))
