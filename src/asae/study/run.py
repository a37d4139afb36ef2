"""Execute notebooks with papermill, in the interpreter that runs this module, and record what ran."""

import os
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
from asae.runtime.files import read_json, write_json
from asae.runtime.machine import describe_hardware, package_versions
from asae.runtime.notebook_kernel import install_kernel
from asae.runtime.repository import git
from asae.study.methods import PAPERS_SIX
from asae.study.results import ONLY, Study, slug

# The stages whose tables have a row for every method, and their own sections of the profile.
COMPARING = {"training": "sae", "evaluation": "sae", "trade_offs": "sweep"}
COMPARING |= {name: name for name in ("plausibility", "identifiability", "new_images")}
_SOURCES = ("src", "notebooks", "profiles", "dvc.yaml", ":(glob)*.py")


def _notebooks(study: Study) -> dict[str, Path]:
    """By stage, in order."""
    return {path.stem.partition("_")[2]: path for path in sorted((study.root / "notebooks").glob("[0-9]*_*.ipynb"))}


def run_stage(study: Study, stage: str) -> None:
    if stage not in (notebooks := _notebooks(study)):
        raise InputError(f"notebooks/ has no numbered notebook for the stage {stage!r}.")
    started, notebook = time.monotonic(), notebooks[stage]
    inputs = [notebook, study.root / "params.yaml", study.root / "profiles" / f"{study.name}.yaml"]
    before, record = [file.read_bytes() for file in inputs], _provenance(study)
    _execute(study, notebook, "gallery" if study.only else "")
    # DVC reads a stage's inputs after it has run.
    if changed := [file.name for file, content in zip(inputs, before, strict=True) if file.read_bytes() != content]:
        raise InputError(f"{changed[0]} changed while {stage} ran. Run the same command again; finished fits are kept.")
    if (folder := study.data / "results" / stage).exists():
        record |= {"minutes": round((time.monotonic() - started) / 60, 1), "settings": _settings(study)}
        write_json(folder / (f"record--{slug(study.only)}.json" if study.only else "record.json"), record)


def _provenance(study: Study) -> dict[str, Any]:
    return {
        "method": study.only,
        "commit": git(study.root, "rev-parse", "--verify", "-q", "HEAD") or None,
        "uncommitted_changes": bool(git(study.root, "status", "--porcelain", "--", *_SOURCES)),
        "hardware": describe_hardware(),
        "versions": package_versions(),
    }


def _settings(study: Study) -> dict[str, Any]:
    """What rows must have in common to stand in one table."""
    pictures = (read_json(study.data / "images.json") or {}).get("digest")
    own = {"methods": True, "ours": True, "compute": True, "sae": {"rate_factors"}}
    return study.params.model_dump(exclude=own, exclude_none=True) | {"the pictures": pictures}  # type: ignore[arg-type]


def _refuse_other_settings(study: Study, stages: Sequence[str], *also: str) -> None:
    for stage in stages:
        if not (theirs := read_json(study.data / "results" / stage / "record.json")):
            raise InputError(
                f"Profile {study.name} has no {stage} results yet. Run `dvc repro`, which includes the method."
            )
        for key in ("seed", "images", "extraction", "centroids", "sae", COMPARING[stage], *also):
            if (then := theirs["settings"].get(key)) != (now := _settings(study).get(key)):
                raise InputError(
                    f"The {stage} results had other settings, so your rows would not compare with them: {key} was "
                    f"{then}, and is {now}. Put that back, or compute every row with `dvc repro`."
                )


def run_method(study: Study, method: str, named: Sequence[str] = ()) -> None:
    """Write one method's result files beside the others'."""
    if method not in (known := [*PAPERS_SIX, *study.additions]):
        raise InputError(f"METHOD={method!r} is unknown. Use one of {', '.join(known)}.")
    if unknown := set(named) - COMPARING.keys():
        raise InputError(f"STAGE={min(unknown)!r} compares no methods. Use one of {', '.join(COMPARING)}.")
    stages = [stage for stage in COMPARING if stage in (named or COMPARING)]
    _refuse_other_settings(study, stages)
    if subprocess.run([sys.executable, "-m", "dvc", "repro", "centroids"], cwd=study.root, check=False).returncode:
        raise InputError("The stages up to `centroids` failed, as shown above.")
    _refuse_other_settings(study, stages, "the pictures")
    os.environ[ONLY] = method
    for stage in stages:
        print(f"Running {stage} for {method}", flush=True)
        run_stage(Study(), stage)
    del os.environ[ONLY]


def redraw(study: Study) -> None:
    if not (study.data / "results" / "evaluation").exists():
        raise InputError(f"Profile {study.name} has no results to draw. Run `make figures PROFILE={study.name}`.")
    for stage, notebook in _notebooks(study).items():
        if stage == "report" or (study.data / "results" / stage).exists():
            print(f"Drawing {stage}", flush=True)
            _execute(study, notebook, "compute")
    print(f"\nThe report is figures/{study.name}/README.md. Galleries need the fits, and stay as they are.")


def _execute(study: Study, source: Path, skipped_tag: str) -> None:
    os.chdir(study.root)
    executed = study.figures / "notebooks" / source.name
    executed.parent.mkdir(parents=True, exist_ok=True)
    has_workers = skipped_tag != "compute" and b"Lab(" in source.read_bytes()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            papermill.execute_notebook(
                source.relative_to(study.root).as_posix(),
                executed.relative_to(study.root).as_posix(),
                # The profile decides, even if someone saved the notebook with other values in it.
                parameters=dict.fromkeys(papermill.inspect_notebook(source)) | {"profile": study.name},
                kernel_name=install_kernel(Path(scratch), "asae.study.fits" if has_workers else None),
                skip_cells_with_tag=skipped_tag,
                stderr_file=sys.stderr,
                progress_bar=False,
                request_save_on_cell_execute=False,
            )
        except papermill.PapermillExecutionError as error:
            if cause := plain_cause(error.ename, error.evalue):
                raise InputError(cause) from None
            raise
        except DeadKernelError:
            raise InputError(
                f"The kernel of {source.stem} was killed, most likely for lack of memory. Finished fits are kept: "
                "run the same command again."
            ) from None
    _tidy(executed, nbformat.read(source, as_version=4).metadata)


def _tidy(path: Path, metadata: Any) -> None:
    """The copy for reading shows only what comes from the result files, so a run and a redraw give the same bytes."""
    notebook = nbformat.read(path, as_version=4)
    notebook.metadata = metadata
    for number, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = str(number), {"tags": cell.metadata.get("tags", [])}
        if cell.cell_type == "code":
            shown = [] if "compute" in cell.metadata.tags else cell.outputs
            cell.outputs = [output for output in shown if output.get("name") != "stderr"]
            for counted in (cell, *(output for output in cell.outputs if "execution_count" in output)):
                counted.execution_count = None
    nbformat.write(notebook, path)
