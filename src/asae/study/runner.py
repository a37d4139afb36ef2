"""Execute one stage's notebook with papermill, in the interpreter that runs this module."""

import ast
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
import papermill
from nbclient.exceptions import DeadKernelError

from asae.errors import InputError, plain_cause
from asae.study.imports import notebook_tree
from asae.study.kernel import install_kernel
from asae.study.layout import Study
from asae.study.record import record_stage, write_index
from asae.study.stages import declared_state, read_stages


def run_stage(name: str) -> None:
    study, started = Study(), time.monotonic()
    before = declared_state(study.root, name)
    _execute(study, name)
    after = declared_state(study.root, name)
    if changed := [key for key, value in before.items() if after.get(key) != value]:
        raise InputError(
            f"{changed[0]} changed while {name} ran, so its results would be recorded under inputs that they did not "
            "come from. Run the same command again; finished fits are kept."
        )
    stages = read_stages(study.root)
    if not any(stage.redraw for stage in stages if stage.notebook == name):
        record_stage(study, name, time.monotonic() - started)
    if not any(stage.name == "report" for stage in stages):
        write_index(study)


def redraw(study: Study) -> None:
    """Run the stages that read only result tables, without DVC, and name what the others draw."""
    stages = read_stages(study.root)
    drawing = [stage for stage in stages if stage.redraw]
    if not drawing:
        raise InputError("No stage of this dvc.yaml is marked `meta: {redraw: true}`. Use `dvc repro`.")
    tables = {Path(dep).name for stage in drawing for dep in stage.deps if Path(dep).parent.name == "results"}
    if missing := sorted(name for name in tables if not (study.results / name).exists()):
        raise InputError(
            f"data/{study.name}/results/ has no {missing[0]}, so there is nothing to draw it from. "
            f"Compute it with `make figures PROFILE={study.name}`, or redraw the published PROFILE=caltech."
        )
    for stage in drawing:
        print(f"Drawing {stage.notebook}", flush=True)
        _execute(study, str(stage.notebook))
    others = [Path(out) for stage in stages if not stage.redraw for out in stage.outs if out.startswith("figures/")]
    left = [path.stem for path in others if path.suffix in (".png", "")]
    print(f"\nThe report is figures/{study.name}/README.md.")
    print(f"Not redrawn, because they need the pictures and the fits: {', '.join(left)}.\n")


def _execute(study: Study, name: str) -> None:
    os.chdir(study.root)
    source = Path("notebooks") / f"{name}.ipynb"
    executed = study.figures.relative_to(study.root) / source
    executed.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        kernel = install_kernel(Path(scratch), has_fits=b"asae.study.lab" in source.read_bytes())
        try:
            papermill.execute_notebook(
                source.as_posix(),
                executed.as_posix(),
                # The profile decides, even if someone saved the notebook with a trial's values in it.
                parameters={"profile": study.name} | dict.fromkeys(trial_parameters(source)),
                kernel_name=kernel,
                stderr_file=sys.stderr,
                progress_bar=sys.stderr.isatty() and {"desc": name},
                request_save_on_cell_execute=False,
            )
        except papermill.PapermillExecutionError as error:
            if cause := plain_cause(error.ename, error.evalue):
                raise InputError(cause) from None
            raise
        except DeadKernelError:
            raise InputError(
                f"The kernel of {name} was killed, most likely for lack of memory. Finished fits are kept: "
                "run the same command again."
            ) from None
    _tidy(executed, nbformat.read(source, as_version=4).metadata.kernelspec)


def trial_parameters(notebook: Path) -> list[str]:
    """The names that the notebook hands to `Study` or `Lab` as changes to the profile."""
    calls = [node for node in ast.walk(notebook_tree(notebook)) if isinstance(node, ast.Call)]
    given = [argument for call in calls if ast.unparse(call.func) in ("Study", "Lab") for argument in call.args]
    values = [value for argument in given if isinstance(argument, ast.Dict) for value in argument.values]
    return [value.id for value in values if isinstance(value, ast.Name)]


def _tidy(path: Path, kernelspec: dict[str, str]) -> None:
    """The copy for reading has no progress bars, times or random ids, so the same results give the same file."""
    notebook = nbformat.read(path, as_version=4)
    notebook.metadata.kernelspec = kernelspec
    for key in ("duration", "start_time", "end_time"):
        del notebook.metadata.papermill[key]
    for cell in notebook.cells:
        if "injected-parameters" in cell.metadata.get("tags", []) and "id" in cell:
            cell.id = "injected-parameters"
        cell.metadata = {"tags": cell.metadata.get("tags", [])}
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
