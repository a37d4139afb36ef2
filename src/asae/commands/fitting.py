"""`asae fit`"""

import logging
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from sklearn.base import clone

from asae.activations import extraction
from asae.activations import store as store_format
from asae.activations.array_shards import ArrayShards, list_shards
from asae.activations.splits import split
from asae.activations.store import ActivationStore
from asae.commands import model_folder
from asae.commands.model_folder import ACTIVATIONS, CHECKPOINTS, EXPLORER, REPORT, SCORES
from asae.commands.report import as_text, fit_lines, return_lines, say
from asae.commands.runs import fit_runs
from asae.dictionaries import model_files
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.loading import load
from asae.dictionaries.nmf import SemiNMF
from asae.dictionaries.sae import ArchetypalSAE
from asae.errors import InputError
from asae.explorer import site
from asae.figures.tables import write_csv
from asae.images.archives import is_tar
from asae.images.folder import has_images, has_loose_images, list_images, refuse_packed
from asae.runtime import distributed, limits
from asae.runtime.files import kind_of, write_bytes
from asae.runtime.outputs import sole_writer
from asae.scores.reproducibility import reproducibility

_IMAGES, _STORE, _ARRAYS = "a folder of images", "a store", "saved arrays"
_OF_LABELS = ("labels", "label_columns")
_OPTIONS_FOR = {
    _IMAGES: ("backbone", "image_size", "layer", "tokens", "white_level", "channels", *_OF_LABELS, "overwrite"),
    _STORE: _OF_LABELS,
    _ARRAYS: ("tensor", "channel_axis", "rows_per_image"),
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
    method: str = "sae",
    **options: Any,
) -> None:
    kind = _kind_of(source)
    for_reading = _take_reading_options(options, source, kind)
    options.setdefault("random_state", 0)
    model: DictionaryEstimator = SemiNMF(refit=True) if method == "semi-nmf" else ArchetypalSAE()
    if unused := options.keys() - model.get_params().keys():
        raise InputError(f"--method {method} has no use for --{min(unused).replace('_', '-')}.")
    model.set_params(**options, verbose=True)
    _check_parameters(model, held_out, runs, disjoint)
    if explore and kind == _ARRAYS:
        raise InputError(f"--explore shows pictures, and {source} holds only activations. Give images or a store.")

    with sole_writer(out, model_files.KIND):
        data: ActivationStore | ArrayShards
        if kind == _IMAGES:
            shared = {name: options[name] for name in ("precision", "device") if name in options}
            data = extraction.extract(source, out=out / ACTIVATIONS, **for_reading, **shared)
        elif kind == _STORE:
            data = ActivationStore(source, **for_reading)
        else:
            model_folder.remove_copied_rows(out)
            distributed.barrier()
            data = ArrayShards(source, **for_reading, scratch=out / CHECKPOINTS)
        _fit(model, data, out, held_out, runs, disjoint, explore)


def _fit(
    model: DictionaryEstimator,
    data: ActivationStore | ArrayShards,
    out: Path,
    held_out: float,
    runs: int,
    disjoint: bool,
    explore: bool,
) -> None:
    if explore and isinstance(data, ActivationStore):
        data.picture(0)  # missing images should fail now, and not after the fits
    if model.n_components:  # before the data is read
        model.check_memory(*data.shape)
    _ = data.fingerprint  # finds a NaN, and names its file
    parts, test = split(data, held_out, halves=runs > 1)
    if disjoint:
        parts = [parts[0], *[parts[1]] * (runs - 1)]
    elif runs > 1:
        [whole], _ = split(data, held_out)
        parts = [whole, *islice(cycle(parts), max(runs - 1, 2))]
    # All runs have the default size of the saved one, though a half would get a smaller one.
    n_atoms, *_ = min(model.check_sizes(*part.shape) for part in (parts if disjoint else parts[:1]))
    model.set_params(n_components=n_atoms if runs > 1 else model.n_components)
    for part in parts:
        model.check_sizes(*part.shape)

    log.info("Fitting on %d tokens of %d features", *parts[0].shape)
    finished = fit_runs(model, parts, out / CHECKPOINTS)
    if not distributed.is_leader():
        return
    models = [load(folder).set_params(device=model.device) for folder in finished]
    lines, returns = fit_lines(models[0], data, parts[0], test), None
    with model_folder.saving(out, models, finished, explore) as new:
        model_folder.record_split(new, held_out)
        if runs > 1:
            returns = reproducibility(models, test, details=True)
            lines |= return_lines(returns, models, disjoint)
            write_csv(new / SCORES, returns.reset_index())
            model_folder.record_returns(new, returns["score"])
        write_bytes(new / REPORT, as_text(lines).encode())
        if explore and isinstance(data, ActivationStore):
            site.write_explorer(models, data, new / EXPLORER, returns)
    say(f"{as_text(lines)}Saved to {out}.")
    if explore:
        say(f"Open {out / EXPLORER / 'index.html'} in a browser.")
    elif isinstance(data, ActivationStore):
        say(f"Browse the concepts with `asae explore`, giving it {out} and {data.folder}.")
    model_folder.clear_checkpoints(out, finished)


def _kind_of(source: Path) -> str:
    if (source / store_format.MANIFEST).exists() or kind_of(source) == store_format.KIND:
        return _STORE
    is_model = (source / model_files.DESCRIPTION).exists() or kind_of(source) == model_files.KIND
    if is_model and not has_images(source):
        raise InputError(f"{source} holds a model, or an unfinished fit. Give images or activations.")
    if source.is_dir() and list_shards(source) and not has_loose_images(source):
        return _ARRAYS
    if source.is_file() and not is_tar(source):
        refuse_packed(source, [source.name])
        return _ARRAYS
    list_images(source)
    return _IMAGES


def _take_reading_options(options: dict[str, Any], source: Path, kind: str) -> dict[str, Any]:
    for other, names in _OPTIONS_FOR.items():
        if misplaced := [name for name in names if name in options and name not in _OPTIONS_FOR[kind]]:
            raise InputError(f"--{misplaced[0].replace('_', '-')} applies to {other}, and {source} is {kind}.")
    return {name: options.pop(name) for name in _OPTIONS_FOR[kind] if name in options}


def _check_parameters(model: DictionaryEstimator, held_out: float, runs: int, disjoint: bool) -> None:
    """All that can be checked before the data exists."""
    if not 0 < held_out < 1:
        raise InputError(f"--held-out {held_out} must lie between 0 and 1.")
    if runs < 1 + disjoint:
        raise InputError(f"--runs must be at least {'2 with --disjoint' if disjoint else 1}, not {runs}.")
    if runs > limits.RUNS:
        raise InputError(f"--runs {runs} is past the limit of {limits.RUNS}.")
    try:
        for seed in (model.random_state, model.random_state + (runs - 1 if runs != 2 or disjoint else 2)):
            clone(model).set_params(random_state=seed).check_sizes(n_tokens=10**15, width=10**6)
    except ValueError as error:
        raise InputError(str(error)) from None
