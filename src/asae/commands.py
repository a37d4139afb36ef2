"""What `asae extract`, `asae fit` and `asae explore` do."""

import logging
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from asae.activations import extraction
from asae.activations.store import MANIFEST, ActivationStore
from asae.activations.tokens import ArrayTokens, Tokens
from asae.dictionaries import model_files
from asae.dictionaries.loading import load
from asae.dictionaries.sae import ArchetypalSAE
from asae.errors import InputError
from asae.explorer.site import write_explorer
from asae.images.folder import list_images, readable, split_images
from asae.runtime import distributed
from asae.runtime.files import check_folder, write_bytes
from asae.scores.comparison import splice_agreement

_EXTRACTION_OPTIONS = ("backbone", "image_size", "layer", "tokens", "white_level", "overwrite")
log = logging.getLogger("asae")


def _say(text: str) -> None:
    if distributed.is_leader():
        print(readable(text))


def extract(images: Path, out: Path, **options: Any) -> None:
    store = extraction.extract(images, out=out, **options)
    _say(f"Wrote {store!r} to {out}. Unreadable pictures skipped: {len(store.skipped)}.")


def fit(source: Path, out: Path, held_out: float, **options: Any) -> None:
    for_extraction = {name: options.pop(name) for name in _EXTRACTION_OPTIONS if name in options}
    model = ArchetypalSAE(**options, verbose=True)
    _check_parameters(model, held_out)
    check_folder(out, model_files.KIND)

    if source.is_file() or (source / MANIFEST).exists():
        if for_extraction:
            flag = next(iter(for_extraction)).replace("_", "-")
            raise InputError(f"--{flag} applies to a folder of images, and {source} holds activations already.")
        data = _read_array(source) if source.is_file() else ActivationStore(source)
        distributed.claim_together(out, model_files.KIND)
    else:
        list_images(source)
        distributed.claim_together(out, model_files.KIND)
        shared = {name: options[name] for name in ("precision", "device") if name in options}
        data = extraction.extract(source, out=out / "activations", **for_extraction, **shared)
    train, test = _split(data, held_out)

    log.info("Fitting on %d tokens of %d features", *train.shape)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message) if distributed.is_leader() else None
        model.fit(train, checkpoint=out / "checkpoints").save(out)
    if distributed.is_leader():
        shutil.rmtree(out / "checkpoints", ignore_errors=True)
        report = _report(model, data, train, test)
        write_bytes(out / "report.txt", readable(report).encode())
        _say(f"{report}Saved to {out}.")
        if isinstance(data, ActivationStore):
            _say(f"Browse the concepts with `asae explore`, giving it {out} and {data.folder}.")


def _check_parameters(model: ArchetypalSAE, held_out: float) -> None:
    """All that can be checked before the data exists."""
    if not 0 < held_out < 1:
        raise InputError(f"--held-out {held_out} must lie between 0 and 1.")
    try:
        model.check_sizes(n_tokens=10**15, width=10**6)
    except ValueError as error:
        raise InputError(str(error)) from None


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        array = None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
        raise InputError(f"{path} is not an intact .npy file of numbers. Give that, a store or an image folder.")
    if array.ndim != 2 or len(array) < 2 or not array.size:
        raise InputError(f"{path} has shape {array.shape}. Reshape it to (tokens, features).")
    return array


def _split(data: ActivationStore | np.ndarray, held_out: float) -> tuple[Tokens, Tokens]:
    """The split ignores --seed, so that runs are scored alike."""
    if isinstance(data, ActivationStore):
        train, test = split_images(len(data), held_out, seed=0)
        return data.subset(train), data.subset(test)
    # Neighbouring rows tend to come from one image or text, so the tail is held out and not a scatter.
    cut = int(np.clip(round(len(data) * (1 - held_out)), 1, len(data) - 1))
    whole = ArrayTokens(data)
    for _ in whole.chunks():  # finds a NaN now, and names its row in the file
        pass
    return ArrayTokens(data[:cut]), ArrayTokens(data[cut:])


def _report(model: ArchetypalSAE, data: ActivationStore | np.ndarray, train: Any, test: Any) -> str:
    scores = model.summarise(test)
    lines = {
        "Dictionary": f"{len(model.components_)} atoms from {len(model.centroids_)} centroids, delta {model.delta:g}",
        "Tokens": f"{train.n_tokens} to train on, {test.n_tokens} held out, {train.width} features",
        "Held-out R2": f"{scores['r2']:.3f}",
        "Median error": f"{scores['median_error']:.3f} of a token's squared length",
        "Active codes": f"{scores['l0']:.1f} a token",
        "Dead codes": f"{scores['dead_codes']:.1%} never fire on the held-out tokens",
    }
    if isinstance(data, ActivationStore):
        lines["Images"] = f"{len(data)} through {data.backbone}; {len(data.skipped)} unreadable (see {MANIFEST})"
        if not np.isnan(agreement := splice_agreement(model, test)):
            lines["Top-1 agreement"] = f"{agreement:.1%} with the SAE spliced in"
    return "".join(f"{name + ':':<17}{value}\n" for name, value in lines.items())


def explore(model: Path, store: Path, out: Path, runs: list[Path], images: Path | None = None) -> None:
    opened = ActivationStore(store)
    opened.image_folder = images or opened.image_folder
    _say(f"Open {write_explorer([load(folder) for folder in (model, *runs)], opened, out)} in a browser.")
