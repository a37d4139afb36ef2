"""What `asae fit` keeps in its output folder, beside the first run's own files."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.model_files import DESCRIPTION, TENSOR_FILE
from asae.runtime import distributed
from asae.runtime.files import OWNER_FILE, read_json, write_json
from asae.runtime.outputs import set_aside

ACTIVATIONS, CHECKPOINTS, EXPLORER, RUNS = "activations", "checkpoints", "explorer", "runs"
REPORT, SCORES, SPLIT = "report.txt", "reproducibility.csv", "split.json"
HELD_OUT = 0.1
_OF_A_STEP = r"(kmeans|counts|anchors|primed|priming|training)-[0-9a-f]{16}\.safetensors"
_COPIED_ROWS = r"rows-[0-9a-f]{16}\.bin"
_OF_A_MODEL = "|".join([re.escape(DESCRIPTION), re.escape(OWNER_FILE), TENSOR_FILE.pattern])
log = logging.getLogger("asae")


def save_runs(out: Path, models: Sequence[DictionaryEstimator], finished: Sequence[Path]) -> None:
    """`finished` are the folders that the runs were first saved in. A different earlier fit is kept."""
    earlier = [run for run in out.glob(f"{RUNS}/*") if run.name.isdecimal() and (run / OWNER_FILE).exists()]
    earlier.sort(key=lambda run: int(run.name))
    is_same = [read_json(run / DESCRIPTION) for run in (out, *earlier)] == [
        read_json(run / DESCRIPTION) for run in finished
    ]
    if (out / DESCRIPTION).exists() and not is_same:
        own = [file for file in out.iterdir() if file.name == DESCRIPTION or TENSOR_FILE.fullmatch(file.name)]
        about = [out / name for name in (REPORT, SCORES, SPLIT, EXPLORER, concept_table.FILE) if (out / name).exists()]
        log.warning("Moved the earlier fit to %s.", set_aside(out, copied=own, moved=[*earlier, *about]))
    for index, model in enumerate(models):
        folder = out / RUNS / str(index) if index else out
        model.concepts_ = concept_table.read(folder, len(model.components_))  # the same fit keeps its names
        model.save(folder)


def held_out_share(model: Path) -> float:
    """The share that `asae fit` held out, for the folder of any of its runs."""
    folder = model.parents[1] if model.parent.name == RUNS else model
    return (read_json(folder / SPLIT) or {}).get("held_out", HELD_OUT)


def record_split(out: Path, held_out: float) -> None:
    write_json(out / SPLIT, {"held_out": held_out})


def remove_run(folder: Path) -> None:
    _remove(folder, _OF_A_MODEL)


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
