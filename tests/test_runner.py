"""The runner under DVC, on a pipeline of two small notebooks that need no torch."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

OPENING = """import sys, pandas as pd; from asae.study import Study
study = Study(profile, {"sae.delta": delta}); assert "torch" not in sys.modules"""
COMPUTING = {
    "evaluation": 'print("working"); study.save("evaluation", pd.DataFrame({"value": [study.params.sae.delta]}))',
    "report": "pass",
}
STAGE = """
  {0}:
    cmd: python -m asae.study run {0}
    deps: [notebooks/{1}_{0}.ipynb, {2}]
    params: [{{profiles/smoke.yaml: [sae]}}]
    outs: [{{{3}: {{cache: false}}}}]"""


def run(study, *arguments, status=0):
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "PROFILE": ""}
    done = subprocess.run([sys.executable, "-m", *arguments], cwd=study, env=os.environ | path, capture_output=True)
    assert (done.returncode != 0) == status, done.stdout + done.stderr
    return (done.stdout + done.stderr).decode()


def write_notebook(study, stage, compute, delta=None):
    parameters = new_code_cell(f"profile = None\ndelta = {delta}", metadata={"tags": ["parameters"]})
    cells = [parameters, new_code_cell(OPENING), new_code_cell(compute, metadata={"tags": ["compute"]})]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = new_notebook(cells=[*cells, new_code_cell('study.read("evaluation")["value"].item()')])
    notebook.metadata.kernelspec = kernel
    nbformat.write(notebook, study / f"notebooks/0{list(COMPUTING).index(stage)}_{stage}.ipynb")


@pytest.fixture
def small(study):
    for notebook in study.glob("notebooks/*.ipynb"):
        notebook.unlink()
    for stage, compute in COMPUTING.items():
        write_notebook(study, stage, compute)
    results, report = "data/smoke/results/evaluation", "figures/smoke/notebooks/01_report.ipynb"
    stages = STAGE.format("evaluation", "00", "params.yaml", results) + STAGE.format("report", "01", results, report)
    (study / "dvc.yaml").write_text(f"stages:{stages}\n")
    return study


def test_the_profile_decides_and_a_redraw_gives_the_same_notebooks_without_computing(small):
    write_notebook(small, "evaluation", COMPUTING["evaluation"], delta=0.5)  # as if saved after a trial
    assert re.findall(r"Running stage '(\w+)'", run(small, "dvc", "repro")) == ["evaluation", "report"]
    copies = {path: path.read_bytes() for path in small.glob("figures/smoke/notebooks/*")}
    for path in copies:
        outputs = [output for cell in nbformat.read(path, as_version=4).cells for output in cell.outputs]
        assert [output.data["text/plain"] for output in outputs] == ["4"]
        path.unlink()
    [table] = small.glob("data/smoke/results/evaluation/*.csv")
    written = table.stat().st_mtime_ns
    run(small, "asae.study", "redraw")
    assert {path: path.read_bytes() for path in copies} == copies != {}
    assert table.stat().st_mtime_ns == written
    assert json.loads(run(small, "dvc", "status", "--json")) == {}
    assert json.loads((table.parent / "record.json").read_bytes())["settings"]["sae"]["delta"] == 4


def test_editing_the_profile_under_a_running_stage_fails_it(small):
    edit = "p = study.root / 'profiles/smoke.yaml'; p.write_text(p.read_text().replace('delta: 4', 'delta: 2'))"
    write_notebook(small, "evaluation", f"{COMPUTING['evaluation']}; {edit}")
    assert "smoke.yaml changed while evaluation ran" in run(small, "dvc", "repro", status=1)
    assert not (small / "dvc.lock").exists()


def test_a_users_error_is_one_line_and_a_bug_keeps_its_traceback(small):
    assert "make figures PROFILE=smoke" in run(small, "asae.study", "redraw", status=1)
    write_notebook(small, "evaluation", "study.require(study.data / 'absent')")
    output = run(small, "asae.study", "run", "evaluation", status=1)
    assert output.startswith("error: data/smoke/absent does not exist yet")
    write_notebook(small, "evaluation", "1 / 0")
    assert "Traceback" in run(small, "asae.study", "run", "evaluation", status=1)
