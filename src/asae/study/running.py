"""Execute a stage's notebook with papermill, in the interpreter that runs this module, and record what ran."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat
import papermill
from nbclient.exceptions import DeadKernelError

from asae.errors import InputError, plain_cause
from asae.runtime.files import digest, read_json, write_json
from asae.runtime.machine import describe_hardware, package_versions
from asae.runtime.notebook_kernel import install_kernel
from asae.runtime.repository import git
from asae.study.methods import EXPERIMENTS
from asae.study.paths import ONLY, ONLY_BACKBONE, Study
from asae.study.stages import Stage, declared_state, read_stages

_SOURCES = ("src", "notebooks", "profiles", "dvc.yaml", ":(glob)*.py")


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
    if not any(stage.redraw for stage in read_stages(study.root) if stage.notebook == name):
        _record_stage(study, name, time.monotonic() - started)


def _stages_for(study: Study, method: str, named: Sequence[str], backbone: str) -> list[Stage]:
    possible = {stage.name: stage for stage in read_stages(study.root) if stage.compares or stage.varies}
    if not possible:
        raise InputError("No stage of this dvc.yaml is marked `meta: {compares: true}`. Use `dvc repro`.")
    if unknown := [name for name in named if name not in possible]:
        raise InputError(f"STAGE={unknown[0]!r} cannot be run in parts. Use one of {', '.join(possible)}.")
    stages = [stage for name, stage in possible.items() if (name in named if named else stage.compares)]
    if backbone and backbone not in study.backbones:
        raise InputError(f"BACKBONE={backbone!r} is not in the profile, which has {', '.join(study.backbones)}.")
    if backbone and (varying := [stage.name for stage in stages if stage.varies]):
        raise InputError(f"STAGE={varying[0]!r} is divided by variation. Leave out BACKBONE.")
    is_known = method in study.methods(*EXPERIMENTS) or not any(stage.compares for stage in stages)
    if not (is_known if method else backbone):
        raise InputError(f"METHOD={method!r} is unknown. Use one of {', '.join(study.methods(*EXPERIMENTS))}.")
    return stages


def run_method(study: Study, method: str, named: Sequence[str] = (), backbone: str = "") -> None:
    """Compute one method's rows of every table that compares methods, and put them beside the rows that are there.

    With `named` stages, only those run, on the activations and centroids that are there. With a `backbone`, only its
    rows are computed, and those of every method if none is named.
    """
    stages = _stages_for(study, method, named, backbone := study.short_name(backbone))
    if not (study.figures / "record.json").exists() or not (study.results / "table1.csv").exists():
        raise InputError(
            f"Profile {study.name} has no tables to add rows to. Run `dvc repro`, which includes the method."
        )
    chain = [sys.executable, "-m", "dvc", "repro", "centroids"]
    if not named and subprocess.run(chain, cwd=study.root, check=False).returncode:
        raise InputError("The stages up to `centroids` failed, as shown above.")
    started = time.monotonic()
    os.environ.update({ONLY: method, ONLY_BACKBONE: backbone})
    part = f"{method or 'every method'} on {backbone}" if backbone else method
    try:
        for stage in stages:
            print(f"Running {stage.notebook} for {part}", flush=True)
            _execute(study, str(stage.notebook), study.data / "methods" / digest(part))
    finally:
        del os.environ[ONLY], os.environ[ONLY_BACKBONE]
    record = read_json(study.figures / "record.json")
    entry = _provenance(study) | {"seconds_over_all_runs": round(time.monotonic() - started, 1)}
    entry["in"] = [stage.notebook for stage in stages]
    rows = f"{part} in {' and '.join(stage.name for stage in stages)}" if named else part
    # A stage of variations may have a section of the profile to itself, which may be newer than the record.
    sections = study.params.model_dump(include={stage.name for stage in stages if stage.varies}, exclude_none=True)
    record["parameters"] = record.get("parameters", {}) | sections
    write_json(study.figures / "record.json", record | {"methods": record.get("methods", {}) | {rows: entry}})


def _provenance(study: Study) -> dict[str, Any]:
    return {
        "commit": git(study.root, "rev-parse", "--verify", "-q", "HEAD") or None,
        "uncommitted_changes": bool(git(study.root, "status", "--porcelain", "--", *_SOURCES)),
        "hardware": describe_hardware(),
    }


def _record_stage(study: Study, notebook: str, seconds: float) -> None:
    """Stages that have not run here keep the entries of the record that came with the study."""
    # Kept with the data, so that a stage's times from another machine are never added in.
    ours = read_json(log := study.data / "stages.json") or {}
    # A rerun reuses finished fits, so only this sum shows what the results cost.
    total = seconds + ours.get(notebook, {}).get("seconds_over_all_runs", 0)
    ours[notebook] = _provenance(study) | {"seconds": round(seconds, 1), "seconds_over_all_runs": round(total, 1)}
    write_json(log, ours)
    earlier, stages = read_json(study.figures / "record.json") or {}, read_stages(study.root)
    known = {name: {"hardware": earlier.get("hardware")} | entry for name, entry in earlier.get("stages", {}).items()}
    entries = {
        name: entry for name, entry in sorted((known | ours).items()) if name in {one.notebook for one in stages}
    }
    record = {
        "profile": study.name,
        "hardware": " and ".join(sorted({entry.get("hardware", describe_hardware()) for entry in entries.values()})),
        "versions": package_versions(),
        "minutes": round(sum(entry["seconds_over_all_runs"] for entry in entries.values()) / 60, 1),
        "stages": entries,
        "parameters": study.params.model_dump(exclude_none=True),
    }
    # Rows that were computed alone stand until every stage that compares methods has run again.
    waiting = {
        method: entry | {"in": left}
        for method, entry in earlier.get("methods", {}).items()
        if (left := [name for name in entry["in"] if name != notebook])
    }
    record |= ({"methods": waiting} if waiting else {}) | ({"own_images": True} if study.ran_on_own_images() else {})
    write_json(study.figures / "record.json", record)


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


def _execute(study: Study, name: str, copies: Path | None = None) -> None:
    os.chdir(study.root)
    source = Path("notebooks") / f"{name}.ipynb"
    executed = (copies or study.figures).relative_to(study.root) / source
    executed.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        kernel = install_kernel(Path(scratch), "asae.study.lab" if b" = Lab(" in source.read_bytes() else None)
        try:
            papermill.execute_notebook(
                _enough_for_one_method(source) if copies else source.as_posix(),
                executed.as_posix(),
                parameters=profile_values(study, source),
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


def _enough_for_one_method(source: Path) -> Any:
    """The cells after the tagged one need the other methods' models, and write no table that compares methods."""
    notebook = nbformat.read(source, as_version=4)
    ends = (
        index for index, cell in enumerate(notebook.cells) if "last-for-one-method" in cell.metadata.get("tags", [])
    )
    notebook.cells = notebook.cells[: next(ends, len(notebook.cells)) + 1]
    return notebook


def profile_values(study: Study, notebook: Path) -> dict[str, Any]:
    """What papermill passes. The profile decides, even if someone saved the notebook with a trial's values in it."""
    code = "\n".join(cell.source for cell in nbformat.read(notebook, as_version=4).cells if cell.cell_type == "code")
    changes = "".join(re.findall(r"(?:Study|Lab|Data)\(\s*profile,\s*(\{.*?\})", code, re.S))
    keys = {name: key for key, name in re.findall(r'"([\w.]+)": (\w+)', changes)} | {"profile": "profile"}
    return {name: study.setting(keys[name]) for name in papermill.inspect_notebook(notebook) if name in keys}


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
