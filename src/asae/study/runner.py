"""Execute one stage's notebook with papermill, in the interpreter that runs this module."""

import ast
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
import papermill

from asae.errors import InputError
from asae.study.imports import notebook_tree
from asae.study.layout import Study
from asae.study.record import record_stage
from asae.study.stages import declared_state

# Collecting garbage less often takes a second off importing torch. Bars are text here, so no widgets are needed.
_START_KERNEL = """
import gc, warnings
gc.set_threshold(100_000)
warnings.filterwarnings("ignore", message="IProgress not found")
from ipykernel import kernelapp
kernelapp.launch_new_instance()
"""
# By default glibc hands each step's freed arrays back to the system, and page faults take a sixth of a small fit.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
_USER_ERRORS = ("InputError", "UnreadableImageError", "InvalidParameterError", "MemoryError", "OSError")


def run_stage(name: str) -> None:
    study, started = Study(), time.monotonic()
    os.chdir(study.root)
    source = Path("notebooks") / f"{name}.ipynb"
    executed = study.figures.relative_to(study.root) / source
    executed.parent.mkdir(parents=True, exist_ok=True)
    before = declared_state(study.root, name)
    with tempfile.TemporaryDirectory() as scratch:
        _install_own_kernel(Path(scratch))
        try:
            papermill.execute_notebook(
                source.as_posix(),
                executed.as_posix(),
                # The profile decides, even if someone saved the notebook with a trial's values in it.
                parameters={"profile": study.name} | dict.fromkeys(trial_parameters(source)),
                kernel_name="asae-stage",
                stderr_file=sys.stderr,
                progress_bar=sys.stderr.isatty() and {"desc": name},
                shutdown_kernel="immediate",
                request_save_on_cell_execute=False,
            )
        except papermill.PapermillExecutionError as error:
            if error.ename in _USER_ERRORS:
                raise InputError(error.evalue) from None
            raise
    after = declared_state(study.root, name)
    if changed := [key for key, value in before.items() if after.get(key) != value]:
        raise InputError(
            f"{changed[0]} changed while {name} ran, so its results would be recorded under inputs that they did not "
            "come from. Run the same command again; finished fits are kept."
        )
    _tidy(executed, nbformat.read(source, as_version=4).metadata.kernelspec)
    record_stage(study, name, time.monotonic() - started)


def trial_parameters(notebook: Path) -> list[str]:
    """The names that the notebook hands to `Study` or `Lab` as changes to the profile."""
    calls = [node for node in ast.walk(notebook_tree(notebook)) if isinstance(node, ast.Call)]
    given = [argument for call in calls if ast.unparse(call.func) in ("Study", "Lab") for argument in call.args]
    values = [value for argument in given if isinstance(argument, ast.Dict) for value in argument.values]
    return [value.id for value in values if isinstance(value, ast.Name)]


def _install_own_kernel(folder: Path) -> None:
    """A user's `python3` kernelspec may point at another environment, so it is never used."""
    argv = [sys.executable, "-c", _START_KERNEL, "-f", "{connection_file}", "--log-level=ERROR"]
    spec = folder / "kernels" / "asae-stage" / "kernel.json"
    spec.parent.mkdir(parents=True)
    argv.append("--HistoryManager.enabled=False")
    spec.write_text(json.dumps({"argv": argv, "env": _KEEP_FREED_MEMORY, "language": "python"}))
    os.environ["JUPYTER_PATH"] = str(folder)
    # A backend set for scripts would keep the pictures out of the notebook.
    os.environ.pop("MPLBACKEND", None)


def _tidy(path: Path, kernelspec: dict[str, str]) -> None:
    """Progress went to the terminal already; the copy for reading does without it."""
    notebook = nbformat.read(path, as_version=4)
    notebook.metadata.kernelspec = kernelspec
    for cell in notebook.cells:
        cell.metadata = {"tags": cell.metadata.get("tags", [])}
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
