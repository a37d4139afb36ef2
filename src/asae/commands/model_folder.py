"""What `asae fit` keeps in its output folder, beside the first run's own files."""

import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.model_files import FILES, files_if_of, read_model, write_table
from asae.runtime import distributed
from asae.runtime.files import OWNER_FILE, read_json, write_json
from asae.runtime.outputs import replacing
from asae.runtime.tensor_files import tensors_digest

ACTIVATIONS, CHECKPOINTS, EXPLORER, RUNS = "activations", "checkpoints", "explorer", "runs"
REPORT, SCORES, SPLIT = "report.txt", "reproducibility.csv", "split.json"
HELD_OUT = 0.1
_OF_A_STEP = r"(kmeans|counts|anchors|primed|priming|training|fitted)-[0-9a-f]{16}\.(safetensors|lock)"
_COPIED_ROWS = r"rows-[0-9a-f]{16}\.bin"


@contextmanager
def saving(out: Path, models: Sequence[DictionaryEstimator], finished: Sequence[Path], explore: bool) -> Iterator[Path]:
    """Save the runs, with whatever else the block writes. `finished` are the folders that they were first saved in."""
    places = [Path(), *(Path(RUNS, str(index)) for index in range(1, len(models)))]
    is_same = [
        bool(files_if_of(out / place, tensors_digest(read_model(folder)[1])))
        for place, folder in zip(places, finished, strict=True)
    ]
    ours = [*FILES, REPORT, SCORES, SPLIT, *(f"{RUNS}/[0-9]*/{name}" for name in (*FILES, OWNER_FILE))]
    is_rerun = all(is_same) and not (out / RUNS / str(len(models)) / FILES[0]).exists()
    with replacing(out, ours + [f"{EXPLORER}/**/*"] * (explore or not is_rerun)) as new:
        for model, place, keeps_names in zip(models, places, is_same, strict=True):
            model.save(new / place)
            if keeps_names and (out / place / concept_table.FILE).is_file():
                shutil.copyfile(out / place / concept_table.FILE, new / place / concept_table.FILE)
                model.concepts_ = concept_table.read(out / place, len(model.components_), {})
        yield new


def record_returns(out: Path, scores: pd.Series) -> None:
    """Among the concepts' notes, from which `explain` learns to prefer those that come back."""
    seen = concept_table.Seen()
    write_table(out, concept_table.read(out, len(scores), seen).assign(on_halves=scores.round(3)), seen)


def held_out_share(model: Path) -> float:
    """The share that `asae fit` held out, for the folder of any of its runs."""
    folder = model.parents[1] if model.parent.name == RUNS else model
    return (read_json(folder / SPLIT) or {}).get("held_out", HELD_OUT)


def record_split(out: Path, held_out: float) -> None:
    write_json(out / SPLIT, {"held_out": held_out})


def remove_run(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def remove_copied_rows(out: Path) -> None:
    """A killed command leaves its copy of the arrays behind."""
    if distributed.is_leader():
        _remove(out / CHECKPOINTS, _COPIED_ROWS)


def clear_checkpoints(out: Path, finished: Sequence[Path]) -> None:
    """The finished runs of another, interrupted command stay, as does whatever we did not write."""
    for folder in finished:
        remove_run(folder)
    _remove(out / CHECKPOINTS, f"{_OF_A_STEP}|{_COPIED_ROWS}")


def _remove(folder: Path, ours: str) -> None:
    for file in folder.glob("*"):
        if re.fullmatch(rf"\.?({ours})((\.[0-9a-f]{{16}})?\.partial)?", file.name):
            file.unlink(missing_ok=True)
    with suppress(OSError):  # it holds something else
        folder.rmdir()
