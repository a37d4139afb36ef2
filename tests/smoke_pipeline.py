"""The whole pipeline on the smoke profile. `make smoke` runs this; plain pytest leaves it out.

It runs in a scratch copy as a ZIP download would be: no .git, a path with spaces, and a broken `python3` kernelspec.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from conftest import ROOT

from asae.study.scaffold import create_study

FIGURES = "01_overview 02_pareto 03_stability 04_delta 06_identifiability 07_clusters 08_top_concepts 09_exotic"
FIGURES += " 10_diagnostics 11_distillation 13_kernels 14_collages"
TABLES = "table1_metrics table2_plausibility table3_identifiability table4_identifiability_full stability_audit"


def dvc(study, *arguments, status=0):
    environment = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    environment["JUPYTER_DATA_DIR"] = str(study.parent / "jupyter")
    command = [sys.executable, "-m", "dvc", *arguments]
    result = subprocess.run(
        command, cwd=study, env=os.environ | environment, capture_output=True, text=True, check=False
    )
    assert (result.returncode != 0) == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def stages_run(study, *targets):
    return re.findall(r"Running stage '(\w+)'", dvc(study, "repro", *targets))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smoke") / "my study"
    create_study(folder, "smoke")
    spec = folder.parent / "jupyter/kernels/python3/kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["false"], "display_name": "elsewhere", "language": "python"}))
    assert len(stages_run(folder)) == len(list(ROOT.glob("notebooks/*.ipynb")))
    return folder


def test_every_figure_and_table_is_written(study):
    out = study / "figures/smoke"
    expected = [f"fig{name}.{kind}" for name in FIGURES.split() for kind in ("png", "pdf", "csv")]
    expected += [f"{name}.{kind}" for name in TABLES.split() for kind in ("csv", "md", "tex")]
    expected += ["stability_audit.png", "claims.md", "explorer/index.html", "README.md", "record.json"]
    assert [name for name in expected if (out / name).stat().st_size < 100] == []
    assert pd.read_csv(out / "table3_identifiability.csv")["method"].nunique() == 12 + 1
    assert pd.read_csv(out / "claims.csv")["verdict"].notna().all()


def test_outputs_hold_no_path_of_this_machine(study):
    for path in (study / "figures").rglob("*"):
        if path.suffix in (".ipynb", ".md", ".json", ".csv", ".js"):
            assert not any(str(folder) in path.read_text() for folder in (study.parent, ROOT, sys.prefix)), path


def test_dvc_commands_work(study):
    assert "stability_independent" in dvc(study, "metrics", "show")
    assert "draw_audit" in dvc(study, "dag", "--dot")
    assert "index.html" in dvc(study, "plots", "show")


def test_only_what_changed_runs_again(study):
    assert stages_run(study) == []
    path = study / "notebooks/13_draw_ablations.ipynb"
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("pass"))
    nbformat.write(notebook, path)
    assert stages_run(study) == ["draw_ablations"]


def test_refitting_gives_the_same_bytes(study):
    table = study / "data/smoke/results/table1.csv"
    before = table.read_bytes()
    for folder in ("cache", "centroids"):
        shutil.rmtree(study / "data/smoke" / folder)
    table.unlink()
    assert stages_run(study, "evaluation") == ["centroids", "evaluation"]
    assert table.read_bytes() == before


def test_wrong_parameter_stops_with_its_name(study):
    profile = study / "profiles/smoke.yaml"
    profile.write_text(profile.read_text().replace("top_k: 4", "top_k: 400"))
    output = dvc(study, "repro", status=1)
    assert "sae.top_k=400" in output
    assert "Traceback" not in output
