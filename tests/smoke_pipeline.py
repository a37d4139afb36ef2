"""The whole pipeline on the smoke profile. `make smoke` runs this; plain pytest leaves it out.

It runs in a scratch copy as a ZIP download would be: no .git, a path with spaces, and a broken `python3` kernelspec.
"""

import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, add_example_method, install_wheel, write_pictures
from PIL import Image
from sklearn.metrics.pairwise import cosine_similarity

import asae
from asae.images.collages import object_sets, some_collages
from asae.runtime.code_identity import PACKAGE
from asae.study.methods import PRIMED, REFINED
from asae.study.scaffold import create_study
from asae.study.stages import read_stages

FIGURES = "01_overview 02_pareto 03_stability 04_delta 06_identifiability 07_clusters 08_top_concepts 09_exotic"
FIGURES += " 10_diagnostics 11_distillation 13_kernels 14_collages"
TABLES = "table1_metrics table2_plausibility table3_identifiability table4_identifiability_full stability_audit"
TABLES += " identifiability_search convergence_swaps"
GIT_AUTHOR = {f"GIT_{role}_{field}": "test" for role in ("AUTHOR", "COMMITTER") for field in ("NAME", "EMAIL")}


def run(study, *command, status=0, **variables):
    environment = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    environment |= {"JUPYTER_DATA_DIR": str(study.parent / "jupyter"), **GIT_AUTHOR, **variables}
    result = subprocess.run(
        command, cwd=study, env=os.environ | environment, capture_output=True, text=True, check=False
    )
    assert (result.returncode != 0) == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def dvc(study, *arguments, **options):
    return run(study, sys.executable, "-m", "dvc", *arguments, **options)


def stages_run(study, *targets, **variables):
    """Apart from `inputs`, which always runs."""
    names = re.findall(r"Running stage '(\w+)'", dvc(study, "repro", *targets, **variables))
    return [name for name in names if name != "inputs"]


@contextmanager
def edited(path, old, new):
    before = path.read_text()
    assert old in before
    path.write_text(before.replace(old, new))
    yield
    path.write_text(before)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return run_pipeline(tmp_path_factory.mktemp("smoke") / "my study")


def run_pipeline(folder):
    wheel = os.environ | {"PYTHONPATH": str(install_wheel(folder.parent))}
    subprocess.run([sys.executable, "-m", "asae.cli", "init", folder, "--profile", "smoke"], env=wheel, check=True)
    add_example_method(folder)
    spec = folder.parent / "jupyter/kernels/python3/kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["false"], "display_name": "elsewhere", "language": "python"}))
    (folder.parent / "traces").mkdir()
    (folder.parent / "plan").write_text(run(folder, sys.executable, "-m", "asae.study", "plan", PROFILE=""))
    tracing = {"PYTHONPATH": str(ROOT / "tests/tracing"), "TRACES": str(folder.parent / "traces")}
    assert len(stages_run(folder, **tracing)) == len(list(ROOT.glob("notebooks/*.ipynb")))
    return folder


def undeclared(study, stage):
    """What the stage was seen to use, and DVC would not rerun it for."""
    events = [json.loads(line) for line in (study.parent / "traces" / stage.notebook).read_text().splitlines()]
    imports, opened, keys = ({name for kind, name in events if kind == wanted} for wanted in ("import", "open", "key"))
    digested = [json.loads((study / dep).read_bytes()) for dep in stage.deps if "/inputs/code/" in dep]
    code = imports | {name for name in opened if Path(name).suffix not in (".py", ".pyc")}
    used = {Path(name).relative_to(PACKAGE).as_posix() for name in code if Path(name).is_relative_to(PACKAGE)}
    assert "study/paths.py" in used
    missing = used - {name for digests in digested for name in digests}
    if any(out.startswith("data/") for out in stage.outs):  # what it draws for its reader decides no result
        missing = {name for name in missing if not name.startswith("figures/")}

    # The cache is named by content, and the keys of the two settings files are checked below.
    allowed = [*stage.deps, *stage.outs, "data/smoke/cache", "params.yaml", "profiles"]
    allowed += ["data/images"] if "data/smoke/inputs/images" in stage.deps else []
    allowed += ["mine.py", "__pycache__"] if "data/smoke/inputs/methods" in stage.deps else []
    for path in (Path(name).relative_to(study) for name in opened if Path(name).is_relative_to(study)):
        missing |= set() if any(map(path.is_relative_to, allowed)) else {path.as_posix()}

    declared = [key for _, key in stage.params] + [
        f"compute.{key}" for key in ("launcher", "workers", "threads", "dask")
    ]
    declared += ["compute.device"] if "data/smoke/inputs/device" in stage.deps else []
    optional = ("rates", "relaxation", "convergence", "geometry", "long_fits")
    declared += [key for key in optional if f"data/smoke/inputs/{key}" in stage.deps]
    return missing | {key for key in keys if not any(f"{key}.".startswith(f"{known}.") for known in declared)}


def test_stages_declare_all_that_they_import_and_read(study):
    stages = {stage.name: stage for stage in read_stages(study) if stage.notebook}
    assert {name: found for name, stage in stages.items() if (found := undeclared(study, stage))} == {}
    forgotten = undeclared(study, stages["sweeps"]._replace(deps=[], params=[]))
    assert {"scores/comparison.py", "data/smoke/images.json", "extraction.backbones", "sweep.deltas"} <= forgotten


def test_the_plan_counts_the_fits_that_then_run(study):
    def counts(plan):
        rows = re.findall(r"^(\w+) +fits +([\d,]+) +([\d,]+)", plan, re.M)
        return {stage: [int(count.replace(",", "")) for count in counts] for stage, *counts in rows}

    before = counts((study.parent / "plan").read_text())
    saved = len(list(study.glob("data/smoke/cache/fits/*")))
    small = before["identifiability"][1] + before["identifiability_search"][1]
    assert before["total"] == [0, saved + small]
    assert small == len(list(study.glob("data/smoke/cache/rows/*")))
    after = counts(run(study, sys.executable, "-m", "asae.study", "plan", PROFILE=""))
    assert after == {stage: pair[::-1] for stage, pair in before.items()}


def test_every_figure_and_table_is_written(study):
    out = study / "figures/smoke"
    expected = [f"fig{name}.{kind}" for name in FIGURES.split() for kind in ("png", "pdf", "csv")]
    expected += [f"{name}.{kind}" for name in TABLES.split() for kind in ("csv", "md", "tex")]
    expected += [
        "stability_audit.png",
        "photographs.png",
        "rates.png",
        "geometry.png",
        "convergence.png",
        "claims.md",
        "paper_and_ours.png",
        "explorer/index.html",
        "README.md",
        "record.json",
    ]
    assert [name for name in expected if (out / name).stat().st_size < 100] == []
    # The paper's twelve, three of them under both recipes, and ours, Tied, the ceiling and the floor.
    assert pd.read_csv(out / "table3_identifiability.csv")["method"].nunique() == 12 + 3 + 2 + 4
    assert pd.read_csv(out / "claims.csv")["effect"].notna().all()


def test_short_fits_carry_no_verdict_and_say_so(study):
    for page in ("claims.md", "README.md"):
        assert "not evidence" in (study / "figures/smoke" / page).read_text().split("\n\n")[1]
    claims = pd.read_csv(study / "figures/smoke/claims.csv")
    assert not claims.duplicated(["key", "backbone"]).any()
    assert "verdict" not in claims
    assert not re.search(r"reproduced|\bnan\b", (study / "figures/smoke/README.md").read_text())
    assert claims.set_index("key").loc["unstable", "by_length"].count(" at ") == 3


@pytest.mark.parametrize("number", ["04", "05", *range(11, 16), 21, 22, 23, 25, 26, 27])
def test_an_experiment_has_a_formula_a_plot_and_a_finding(study, number):
    [path] = study.glob(f"figures/smoke/notebooks/{number}_*.ipynb")
    cells = nbformat.read(path, as_version=4).cells
    shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    assert "$$" in cells[0].source
    assert any("image/png" in data for data in shown)
    assert re.search(r"^## Finding\n\n- .*\d", shown[-1]["text/markdown"])
    assert not re.search(r"\bnan\b|not measurable", shown[-1]["text/markdown"])


def test_outputs_hold_no_path_of_this_machine(study):
    for path in [*(study / "figures").rglob("*"), study / "dvc.lock", study / "params.yaml"]:
        if path.suffix in (".ipynb", ".md", ".json", ".csv", ".js", ".lock", ".yaml"):
            assert not any(str(folder) in path.read_text() for folder in (study.parent, ROOT, sys.prefix)), path


def test_dvc_commands_work(study):
    assert "stability_independent" in dvc(study, "metrics", "show")
    graph = dvc(study, "dag", "--dot")
    assert "draw_audit" in graph
    for earlier, later in pairwise(["images", "activations", "centroids", "training", "evaluation"]):
        assert f'"{earlier}" -> "{later}"' in graph
    assert "index.html" in dvc(study, "plots", "show")


def test_the_results_alone_redraw_the_same_files(study, tmp_path):
    create_study(fresh := tmp_path / "fresh", "demo")
    add_example_method(fresh)
    shutil.copytree(study / "data/smoke/results", fresh / "data/smoke/results")
    shutil.copytree(study / "figures", fresh / "figures")
    stages = [stage for stage in read_stages(study) if stage.redraw]
    run(
        fresh, sys.executable, "-c", "import asae.report.reproduction as r; r.keep_downloaded_results(r.Study('smoke'))"
    )
    for out in (drawn := [out for stage in stages for out in stage.outs]):
        (fresh / out).unlink()
    output = run(fresh, sys.executable, "-m", "asae.study", "redraw", PROFILE="smoke")
    assert [out for out in drawn if (fresh / out).read_bytes() != (study / out).read_bytes()] == []
    assert "fig01_overview, fig07_clusters, fig08_top_concepts, fig09_exotic, photographs, explorer." in output
    assert "numbers are identical" in output
    traces = "".join((study.parent / "traces" / stage.notebook).read_text() for stage in stages)
    assert set(re.findall(r'"import", "[^"]*site-packages/(pandas|torch|sklearn|skimage|dvc)/', traces)) == {"pandas"}
    assert "make figures PROFILE=demo" in run(fresh, sys.executable, "-m", "asae.study", "redraw", status=1, PROFILE="")


def test_figure_6_composes_the_collages_that_were_scored(study):
    first = pd.read_csv(study / "data/smoke/results/identifiability.csv").query("method == 'TopK'")
    sets = object_sets()
    for theme in ("animals", "watches"):
        again = some_collages(sets, theme, range(24, 48), 128, 0)
        absent = 1 - np.mean([flags for _, flags in again.values()], axis=0)
        assert list(first.query("dataset == @theme")["floor"]) == pytest.approx(absent, abs=1e-5)
        with Image.open(study / f"data/smoke/cache/collages/set{list(sets).index(theme):04d}/0000030.jpg") as scored:
            assert np.abs(np.asarray(scored, float) - np.asarray(again[30][0])).mean() < 3


def test_table_2_has_the_cosines_with_the_head_and_with_the_centred_head(study):
    store = asae.ActivationStore(study / "data/smoke/activations/resnet18.a1_in1k")
    held_out = json.loads((study / "data/smoke/images.json").read_text())["held_out"]
    train = store.subset([index for index, path in enumerate(store.paths) if path not in held_out])
    start = asae.SAE(16, top_k=4, max_steps=0, random_state=0).fit(train)
    atoms, head = start.components_ * start.scale_, store.head.weight.numpy()
    table = pd.read_csv(study / "figures/smoke/table2_plausibility.csv").set_index(["method", "n_components"])
    for column, classes in {"plausibility": head, "centred": head - head.mean(axis=0)}.items():
        expected = cosine_similarity(classes, atoms).max(axis=1).mean()
        assert table.loc[("Random atoms", 16), column] == pytest.approx(expected, abs=1e-5)
    shown = (study / "figures/smoke/table2_plausibility.md").read_text()
    assert "16 atoms, centred" in shown
    assert "| nan" not in shown
    rows = pd.read_csv(study / "data/smoke/results/plausibility.csv").query("n_components == 16 and sample == 0")
    steps = rows.pivot_table("max_steps", "method", "metric")
    assert list(steps["halved_r2"].fillna(0)) == list(steps["r2"] // 2)


def test_table_2_trains_on_more_images_and_counts_their_classes(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy")
    write_pictures(copy / "more", 7)
    command = [sys.executable, "-m", "papermill", "notebooks/13_paper_plausibility.ipynb", str(tmp_path / "out.ipynb")]
    before = set(copy.glob("data/smoke/trials/*"))
    run(copy, *command, "-y", "{more_images: more, sizes: [16], deltas: [0]}")
    [trial] = set(copy.glob("data/smoke/trials/*")) - before
    alone, both = (pd.read_csv(folder / "results/plausibility.csv") for folder in (copy / "data/smoke", trial))
    assert set(both["images"]) == {alone["images"][0] + 7}
    assert alone["classes_present"][0] < both["classes_present"][0] <= alone["classes_present"][0] + 7


def test_only_what_changed_runs_again(study):
    assert stages_run(study) == []
    path = study / "notebooks/32_draw_ablations.ipynb"
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("pass"))
    nbformat.write(notebook, path)
    assert stages_run(study) == ["draw_ablations"]


def test_refitting_gives_the_same_bytes(study):
    tables = [study / f"data/smoke/results/{name}.csv" for name in ("rates", "table1")]
    before = [table.read_bytes() for table in tables]
    for folder in ("cache", "centroids"):
        shutil.rmtree(study / "data/smoke" / folder)
    shutil.rmtree(study / "data/smoke/models")
    for table in tables:
        table.unlink()
    assert sorted(stages_run(study, "evaluation")) == ["centroids", "evaluation", "rates", "training"]
    assert [table.read_bytes() for table in tables] == before
    assert stages_run(study) == ["report"]  # for its table of what ran when


def test_papermill_parameters_leave_the_pipelines_results_alone(study):
    def papermill(name, *options):
        command = [sys.executable, "-m", "papermill", f"notebooks/{name}.ipynb", str(study.parent / "out.ipynb")]
        run(study, *command, *options, JUPYTER_DATA_DIR=str(study.parent / "clean"))

    papermill("04_training", "-p", "delta", "0.5")
    [trial] = study.glob("data/smoke/trials/*")
    assert [asae.load(folder / "models/ra-sae-run0").delta for folder in (trial, study / "data/smoke")] == [0.5, 1]
    papermill("05_evaluation", "-p", "results", str(trial))
    tables = [pd.read_csv(path) for path in study.glob("data/smoke/**/results/table1.csv")]
    assert set(tables[0].loc[tables[0]["value"] != tables[1]["value"], "method"]) == {"RA-SAE", PRIMED, REFINED}
    papermill("32_draw_ablations", "-p", "results", str(trial))
    assert len(list(study.glob("data/smoke/trials/*/figures/fig13_kernels.png"))) == 1
    assert stages_run(study) == []


def test_the_search_for_rates_widens_and_chooses_the_best(study):
    command = [sys.executable, "-m", "papermill", "notebooks/21_added_rates.ipynb", str(study.parent / "out.ipynb")]
    run(study, *command, "-p", "factors", "[10, 30]", JUPYTER_DATA_DIR=str(study.parent / "clean"))
    [table] = study.glob("data/smoke/trials/*/results/rates.csv")
    rows = pd.read_csv(table).query("metric == 'r2'")
    assert rows.query("method == 'TopK'")["factor"].tolist() == [10, 30, 3.33, 1.11]
    for _, tried in rows.groupby("method"):
        assert tried.query("chosen")["value"].item() >= tried["value"].max() - 0.001


@pytest.mark.parametrize(
    ("name", "emptied"),
    [("26_added_geometry", "{deltas: []}"), ("27_added_long_fits", "{deltas: [], other_deltas: []}")],
)
def test_an_experiment_that_a_profile_leaves_out_writes_empty_tables(study, name, emptied):
    before = set(study.glob("data/smoke/trials/*/results/*"))
    command = [sys.executable, "-m", "papermill", f"notebooks/{name}.ipynb", str(study.parent / "out.ipynb")]
    run(study, *command, "-y", emptied, JUPYTER_DATA_DIR=str(study.parent / "clean"))
    tables = set(study.glob("data/smoke/trials/*/results/*")) - before
    columns = "backbone,method,images,n_components,top_k,max_steps,batch_size,metric,sample,value\n"
    assert {table.read_text() for table in tables} == {columns}


def test_a_value_saved_in_a_parameters_cell_does_not_reach_the_pipeline(study):
    with edited(study / "notebooks/32_draw_ablations.ipynb", "results = None", "results = 'nowhere'"):
        assert stages_run(study, "draw_ablations") == ["draw_ablations"]


def test_editing_the_profile_under_a_running_stage_fails_it(study):
    edit = (
        "import pathlib; p = pathlib.Path('profiles/smoke.yaml'); p.write_text(p.read_text().replace('rabbit', 'cat'))"
    )
    profile, lock = (study / "profiles/smoke.yaml").read_text(), (study / "dvc.lock").read_text()
    with edited(study / "notebooks/34_draw_concepts.ipynb", "tiles = galleries", f"{edit}; tiles = galleries"):
        assert "concepts in profiles/smoke.yaml changed while" in dvc(study, "repro", "draw_concepts", status=1)
    assert (study / "dvc.lock").read_text() == lock
    (study / "profiles/smoke.yaml").write_text(profile)


def test_wrong_parameter_stops_with_its_name(study):
    with edited(study / "profiles/smoke.yaml", "top_k: 4", "top_k: 400"):
        output = dvc(study, "repro", status=1)
    assert "sae.top_k=400" in output
    assert "Traceback" not in output


def test_a_moved_study_is_current_and_an_upgrade_reruns_what_it_touches(study, tmp_path):
    stages_run(study)
    moved = shutil.copytree(study, tmp_path / "elsewhere")
    installed = shutil.copytree(PACKAGE, tmp_path / "site/asae")
    (moved / "params.yaml").write_text("profile: smoke\n")
    assert stages_run(moved, PYTHONPATH=str(installed.parent)) == []
    with edited(installed / "report/rule.py", "longer fits", "longer runs"):
        assert stages_run(moved, PYTHONPATH=str(installed.parent)) == ["draw_benchmarks", "report"]

    with edited(installed / "figures/style.py", "#0072B2", "#000000"):
        assert stages_run(moved, "draw_trade_offs", "draw_audit", PYTHONPATH=str(installed.parent)) == [
            "draw_trade_offs",
            "draw_audit",
        ]

    def fits():
        return {path: path.stat().st_mtime_ns for path in moved.glob("data/smoke/cache/fits/*/*")}

    before = fits()
    with edited(installed / "scores/metrics.py", "it has no rank to measure", "it has no rank"):
        assert sorted(stages_run(moved, "rates", PYTHONPATH=str(installed.parent))) == ["rates"]
    assert fits() == before != {}


def test_executed_notebooks_show_their_values_and_a_script_that_repeats_the_fit(study):
    cells = nbformat.read(study / "figures/smoke/notebooks/04_training.ipynb", as_version=4).cells
    [passed] = [cell.source for cell in cells if "injected-parameters" in cell.metadata.tags]
    assert {"n_components = 32", "top_k = 4", "delta = 1.0", "table1_steps = 20"} <= set(passed.splitlines())
    shown = "".join(
        output.get("data", {}).get("text/markdown", "") for cell in cells for output in cell.get("outputs", [])
    )
    script = re.search(r"```python\n(.*?)```", shown, re.S)[1]
    same = 'assert (model.components_ == asae.load("data/smoke/models/ra-sae-run0").components_).all()'
    run(study, sys.executable, "-c", script + same, OMP_NUM_THREADS="1")


COMPARING = (
    "table1_metrics table2_plausibility table3_identifiability table4_identifiability_full stability_audit "
    "fig02_pareto fig03_stability fig06_identifiability convergence"
)


def tables_with(study, method):
    return [
        name for name in COMPARING.split() if method in set(pd.read_csv(study / f"figures/smoke/{name}.csv")["method"])
    ]


def test_an_added_method_is_in_every_comparison(study):
    assert tables_with(study, "Tied") == COMPARING.split()
    assert "Tied" in set(pd.read_csv(study / "figures/smoke/fig08_top_concepts.csv")["group"])


def test_one_methods_rows_are_computed_alone(study, tmp_path):
    stages_run(study)
    copy = shutil.copytree(study, tmp_path / "copy")
    for folder in ("cache", "models"):  # as in a clone
        shutil.rmtree(copy / "data/smoke" / folder)
    with (copy / "profiles/smoke.yaml").open("a") as profile:
        profile.write("  Batch 50%: {estimator: asae.SAE, parameters: {activation: batchtopk, top_k: 3}}\n")
    run(copy, sys.executable, "-m", "asae.study", "method", METHOD="Batch 50%", PYTHONPATH=str(study.parent / "site"))
    assert tables_with(copy, "Batch 50%") == COMPARING.split()
    assert {asae.load(folder).activation for folder in copy.glob("data/smoke/cache/fits/*")} == {"batchtopk"}
    for table in study.glob("data/smoke/results/*.csv"):
        before, after = (set(path.read_text().splitlines()) for path in (table, copy / table.relative_to(study)))
        assert before == {row for row in after if "Batch 50%" not in row}, table.name
    assert "the rows of Batch 50%, computed alone" in (copy / "figures/smoke/provenance.md").read_text()
    assert "| Batch 50% |" in (copy / "figures/smoke/README.md").read_text()


def test_a_backbone_joins_the_sweeps_alone_and_at_their_own_size(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy")
    shutil.rmtree(copy / "data/smoke/cache")
    first, second = "resnet18.a1_in1k", "resnet18.a1_in1k-layer--2"
    profile = copy / "profiles/smoke.yaml"
    text = profile.read_text().replace("]\n  extra: [{", ", {").replace("sweep: {", "sweep: {n_components: 24, ")
    profile.write_text(text.replace("table1: {}", "table1: {}\nrates: {n_components: 8}"))
    stages = ["rates", "sweeps", "convergence"]
    part = f"from asae.study import Study, running; running.run_method(Study(), 'TopK', {stages}, {second!r})"
    run(copy, sys.executable, "-c", part)
    for table, sizes in {"rates": {8}, "sparsity": {24}, "delta": set(), "convergence": {8, 24}}.items():
        before, after = (pd.read_csv(folder / f"data/smoke/results/{table}.csv") for folder in (study, copy))
        kept = (rows.sort_values("method", kind="stable") for rows in (before, after[after["backbone"] == first]))
        pd.testing.assert_frame_equal(*(rows.reset_index(drop=True) for rows in kept))
        added = after[after["backbone"] == second]
        assert set(zip(added["method"], added["n_components"], strict=True)) == {("TopK", size) for size in sizes}
    assert {asae.load(folder).n_features_in_ for folder in copy.glob("data/smoke/cache/fits/*")} == {256}


@pytest.mark.parametrize(
    ("stage", "name", "tables", "saved_fits"),
    [
        ("geometry", "64 centroids", ["geometry"], 4),
        ("long_fits", "δ = 1, rate 0.001", ["long_fits", "long_fits_course"], 2),
        ("identifiability_search", "The authors' recipe", ["identifiability_search"], 0),
    ],
)
def test_one_variations_rows_are_those_of_the_whole_stage(study, tmp_path, stage, name, tables, saved_fits):
    copy = shutil.copytree(study, tmp_path / "copy")
    shutil.rmtree(copy / "data/smoke/cache")
    paths = [f"data/smoke/results/{table}.csv" for table in tables]
    for path in paths:
        lines = (study / path).read_text().splitlines(keepends=True)
        (copy / path).write_text("".join(line for line in lines if name not in next(csv.reader([line]))))
        assert (copy / path).stat().st_size < (study / path).stat().st_size
    part = f"from asae.study import Study, running; running.run_method(Study(), {name!r}, [{stage!r}])"
    run(copy, sys.executable, "-c", part)
    for path in paths:
        whole, joined = (pd.read_csv(folder / path) for folder in (study, copy))
        assert list(joined["variation"].unique()) == list(whole["variation"].unique())
        keys = [key for key in ("variation", "method", "dataset", "step", "metric", "sample") if key in whole]
        pd.testing.assert_frame_equal(*(table.sort_values(keys, ignore_index=True) for table in (whole, joined)))
    assert len(list(copy.glob("data/smoke/cache/fits/*"))) == saved_fits
    assert f"{name} in {stage}" in json.loads((copy / "figures/smoke/record.json").read_text())["methods"]


def test_experiments_work_in_a_git_clone(study, tmp_path):
    origin = shutil.copytree(study, tmp_path / "origin")
    for command in (["init"], ["add", "--all"], ["commit", "-m", "Run the study"]):
        run(origin, "git", *command)
    run(tmp_path, "git", "clone", "origin", "clone")
    clone = tmp_path / "clone"
    assert (clone / "dvc.lock").exists()
    shutil.copytree(study / "data", clone / "data", dirs_exist_ok=True)  # only to save the time
    dvc(clone, "exp", "run", "-n", "denser", "-S", "profiles/smoke.yaml:+table1.top_k=8")
    assert re.search(r"table1\.top_k +- +8", dvc(clone, "params", "diff"))
    assert re.search(r"TopK\.r2 +[\d.]+ +[\d.]+", dvc(clone, "metrics", "diff"))
    shown = pd.read_csv(io.StringIO(dvc(clone, "exp", "show", "--csv"))).set_index("Experiment")
    assert shown.loc["denser", "TopK.r2"] > shown.loc[shown["typ"] == "baseline", "TopK.r2"].min()
    files = run(clone, "git", "ls-tree", "-r", "--name-only", shown.loc["denser", "rev"], "data/smoke")
    assert files.split() == ["data/smoke/results/metrics.json"]
    report = run(clone, sys.executable, "-m", "asae.study", "compare")
    assert re.search(r"other settings \(table1\).*table1_metrics", report, re.S)


def test_an_experiment_in_a_temporary_copy_runs_on_the_users_pictures(tmp_path):
    create_study(folder := tmp_path / "study", "smoke")
    for command in (["init"], ["add", "--all"], ["commit", "-m", "Start the study"]):
        run(folder, "git", *command)
    write_pictures(folder / "data/images", 10)
    (folder / ".dvc/config.local").unlink()
    dvc(folder, "exp", "run", "--temp", "-n", "mine", "images")
    dvc(folder, "exp", "apply", "mine")
    assert "**8** images to train on" in (folder / "figures/smoke/notebooks/01_images.ipynb").read_text()
