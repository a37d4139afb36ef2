"""Profiles, tables, and the pipeline's wiring."""

import ast
import csv
import operator
import os
import re
import shutil
from unittest import mock

import nbformat
import numpy as np
import pandas as pd
import papermill
import pytest
from conftest import ROOT, SMOKE

from asae.errors import InputError
from asae.figures.summaries import setting_of
from asae.figures.tables import save_table
from asae.report.reproduction import compare
from asae.runtime import code_identity
from asae.runtime.code_identity import STEPS
from asae.study import PRIMED, PROBE, Study
from asae.study.grids import Grids
from asae.study.plan import plan
from asae.study.profile import load_profile
from asae.study.results import ONLY, read_selection
from asae.study.run import run_method
from asae.study.scaffold import write_selection
from asae.study.stamp import write_stamp


def profile_from(tmp_path, content):
    (tmp_path / "mine.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_profile(tmp_path / "mine.yaml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_profile_saved_on_windows_reads_the_same(tmp_path, encoding):
    assert profile_from(tmp_path, f"# été…\n{SMOKE}".replace("\n", "\r\n").encode(encoding)) == profile_from(
        tmp_path, SMOKE
    )


@pytest.mark.parametrize("name", ["007", "1_000", "1e3", "0x1F", "true", "2024-01-01", "1.10", "1,5"])
def test_a_name_stays_as_it_was_typed(study, name):
    typed = SMOKE.replace("concepts: {class_name: castle}", f"concepts:\n  class_name: {name}")
    assert profile_from(study, typed).concepts.class_name == name
    (study / "params.yaml").write_text(f"profile: smoke\nimages: {name}")
    assert read_selection(study) == ("smoke", name)


def test_any_seed_of_a_profile_gives_seeds_that_a_fit_takes(study):
    assert [Study(None, {"seed": seed}).seed(2) for seed in (0, 7)] == [2, 7002]
    seeds = [Study(None, {"seed": seed}).seed(run) for seed in (20250101, 20250102, 2**32 - 1) for run in (0, 299)]
    assert len(set(seeds)) == 6
    assert max(seeds) < 2**32


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("backbones: [timm/resnet18.a1_in1k]", "backbones: timm/resnet18.a1_in1k"),
        ("backbones: [timm/resnet18.a1_in1k]", "backbones: {name: timm/resnet18.a1_in1k}"),
        ("sparsities: [4]", "sparsities: 4"),
        ("image_size: 192", "image_size: 192\n  precision:"),
        ("source: open", "source: [open]"),
        ("sizes: [16, 32]", "sizes: [16,32]"),
        ("launcher: []", "launcher: ''"),
    ],
)
def test_settings_as_people_type_them(tmp_path, clean, typed):
    assert clean in SMOKE
    assert profile_from(tmp_path, SMOKE.replace(clean, typed)) == profile_from(tmp_path, SMOKE)


def test_an_exponent_or_a_whole_number_will_do_for_an_amount(tmp_path):
    for typed, delta in (("1e-3", 0.001), ("2", 2), ("1.000", 1)):
        assert profile_from(tmp_path, SMOKE.replace("delta: 4.0", f"delta: {typed}")).sae.delta == delta


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("top_k: 4", "topk: 4", "sae.topk is an unknown key"),
        ("top_k: 4", "top_k: 40", "sae has 32 atoms.*top_k=40"),
        ("top_k: 4", "top_k: true", "sae.top_k"),
        ("top_k: 4, ", "", "top_k is missing"),
        ("sizes: [16, 32]", "sizes: [16, 97]", "plausibility has 97 atoms.*n_centroids=64"),
        ("delta: 4.0", "delta: -1", "sae.delta"),
        ("n_centroids: 96", "n_centroids: 1,024", "n_centroids has a comma in 1,024"),
        ("delta: 4.0", "delta: 0,5", "delta has a comma in 0,5"),
        ("collages: 48", "collages: 4,000", "collages has a comma"),
        ("sizes: [16, 32]", "sizes: [16, 2,048]", "sizes has a comma in 2,048"),
        ("launcher: []", "workers: 0", "compute.workers"),
        ("max_steps: 20", "max_steps: 2.000", "sae.max_steps: .* integer"),
        ("collages: 48", "collages: 400.000", "collages: .* integer"),
        ("sizes: [16, 32]", "sizes: [16, 1.024]", "sizes.1: .* integer"),
        ("max_steps: 20", "max_steps: 1000000000000", "sae.max_steps.*100000000"),
        ("seed: 0", "seed: 1,000", "seed has a comma in 1,000"),
        ("seed: 0", "seed: 4294967296", "seed.*4294967295"),
        ("seed: 0", "seed: &loop [*loop]", "past the limit"),
        pytest.param("seed: 0", f"seed: {'9' * 5000}", "not valid", id="digits"),
        pytest.param("seed: 0", f"seed: {'[' * 3000}{']' * 3000}", "50 nested levels", id="brackets"),
        pytest.param("seed: 0", f"# {'x' * 2**20}", "limit of 1 MB", id="bytes"),
        pytest.param(
            "seed: 0",
            "seed: [&a0 [0], " + ", ".join(f"&a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(9)) + "]",
            "100,000 values",
            id="aliases",
        ),
        ("seed: 0", "seed: 0\nseed: 1", "duplicate key"),
        ("seed: 0", "seed: [", "not valid"),
        ("sweep: {", "sweep: {per_backbone: {resnet: {max_steps: 9}}, ", "sweep.per_backbone names 'resnet'"),
        ("sweep: {", "sweep: {backbones: resnet, ", "sweep.backbones names 'resnet'"),
        ("sweep: {", "sweep: {runs: 1, ", "sweep.runs"),
        ("sae: {", "sae: {rate_factors: {timm/resnet18.a1_in1k: {NMF: 2}}, ", "'NMF', which is no method"),
        ("controls: {n_centroids: 64}", "controls: {n_centroids: 8}", "32 atoms.*n_centroids=8"),
        ("pool: 400", "pool: 40", "pool is less than"),
        ("seed: 0", "table1: {}", "table1 is an unknown key.*CHANGELOG"),
        ("sweep: {", "sweep: {both_trainers: false, ", "sweep.both_trainers is an unknown key"),
        ("source: open", "source: demo", "images.source.*'open'"),
    ],
)
def test_profile_errors_name_the_key(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        profile_from(tmp_path, SMOKE.replace(old, new))


def test_the_paper_profile_has_the_papers_sizes_in_under_600_fits(study):
    grids = Grids(Study("paper"), lambda _: (16384 * 1000, 768))
    table1 = {(row["backbone"], row["n_components"], row["top_k"]) for row in grids.training()}
    assert table1 == {("dinov2-small", 2000, 200)}
    assert {(row["n_components"], row["steps"]) for row in grids.trade_offs() if row["length"] == 1} == {(3840, 50_000)}
    stages = (grids.training, grids.trade_offs, grids.ablations, grids.plausibility, grids.concepts)
    assert 400 < sum(row["runs"] for stage in stages for row in stage()) < 600
    assert grids.controls() == grids.new_images() == []


@pytest.mark.parametrize(
    ("section", "changes", "expected"),
    [
        ("", {}, [(20, 128), (20, 128)]),
        ("max_steps: 30,", {}, [(30, 128), (30, 128)]),
        ("max_steps: 30, per_backbone: {lab/slow: {batch_size: 50}},", {}, [(30, 128), (30, 50)]),
        ("max_steps: 30, per_backbone: {lab/slow: {epochs: 2}},", {}, [(30, 128), (200, 128)]),
        ("epochs: 2,", {"sweep.max_steps": 5}, [(5, 128), (5, 128)]),
    ],
)
def test_a_backbone_may_have_its_own_length(study, section, changes, expected):
    profile = SMOKE.replace("[timm/resnet18.a1_in1k]", "[lab/quick, lab/slow]")
    (study / "profiles/mine.yaml").write_text(profile.replace("sweep: {", f"sweep: {{{section} "))
    rows = Grids(Study("mine", changes), lambda _: (12_800, 8)).trade_offs()
    found = {row["backbone"]: (row["steps"], row["batch_size"]) for row in rows if row["length"] == 1}
    assert list(found.values()) == expected


def test_the_published_profiles_pin_every_backbone():
    for name in ("demo", "caltech"):
        for entry in load_profile(ROOT / f"profiles/{name}.yaml").extraction.backbones:
            assert re.fullmatch("[0-9a-f]{40}", entry.revision)


def test_the_plan_refuses_sizes_that_the_tokens_cannot_give(lab):
    assert re.search(r"^training +28 ", plan(Study()), re.M)  # eight methods twice, and six further lengths
    with pytest.raises(InputError, match="n_centroids=96"):
        plan(Study(None, {"sweep.n_components": "5d"}))


def test_the_plan_of_the_paper_profile_loads_no_network(study, monkeypatch):
    monkeypatch.setattr("asae.study.plan.Backbone", None)
    [tokens] = re.findall(r"^training +32 +([\d,.]+) ", plan(Study("paper")), re.M)
    # Six methods four times, and four of them twice more at a tenth of the length.
    assert float(tokens.replace(",", "")) * 1e6 == pytest.approx(24.8 * 50 * 0.96 * 1281167 * 14**2, rel=1e-4)


def test_a_caption_gives_the_range_of_the_full_lengths():
    rows = pd.DataFrame({"network": ["a", "a", "b"], "steps": [300, 1500, 2000], "batch_size": [512, 512, 1024]})
    rows = rows.assign(images=9, n_components=8, top_k=2, runs=1, length=[0.2, 1, 1])
    assert "; 1,500 to 2,000 steps of 512 to 1,024 tokens; 1 run." in setting_of(rows)
    assert "; 1,500 steps of 512 tokens;" in setting_of(rows[:2])


def test_names_stay_text_in_tables(tmp_path):
    names = ["=1+1", "a|b <i>", r"\input{x} 5% $&_", 'say "hi",\nbye', "-0.5"]
    table = pd.DataFrame({"name": names, "value": -1.5})
    page = save_table(tmp_path, "t", table, table, "note")
    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file))[1:] == [[name, "-1.5"] for name in ["'=1+1", *names[1:]]]
    assert r"| a\|b \<i\> | -1.5 |" in page
    assert r"\textbackslash{}input\{x\} 5\% \$\&\_ & -1.5" in (tmp_path / "t.tex").read_text()


def test_awkward_image_folder_survives_selection(study):
    name = 'it\'s $(my) "été" #1: photos'
    (study / name).mkdir()
    write_selection(study, "demo", name)
    assert read_selection(study) == ("demo", name)
    with pytest.raises(InputError, match="'dmeo' is unknown"):
        write_selection(study, "dmeo", "")


@pytest.mark.parametrize(
    "text",
    ["profile: smoke", "profile: Smoke\nimages:\n", "# l’été…\r\nprofile: smoke.yaml\r\nimages: data/images\r\n"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_params_as_people_type_and_save_them(study, text, encoding):
    (study / "params.yaml").write_bytes(text.encode(encoding))
    assert (Study().name, Study().own_images()) == ("smoke", None)


def test_our_settings_files_survive_any_editors_encoding(study):
    assert all(path.read_bytes().isascii() for path in [ROOT / "params.yaml", *study.glob("**/*.yaml")])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_a_profile_that_dvc_cannot_read_is_explained_and_left_alone(study, encoding):
    (study / "profiles/smoke.yaml").write_bytes(saved := f"# été\n{SMOKE}".encode(encoding))
    with pytest.raises(InputError, match=r"smoke.yaml.*Save it as UTF-8"):
        write_stamp(Study())
    assert (study / "profiles/smoke.yaml").read_bytes() == saved


def test_an_experiments_temporary_copy_reads_the_users_own_folders(study, pictures, monkeypatch):
    copy = shutil.copytree(study, study / ".dvc/tmp/exps/standalone/tmp1", ignore=shutil.ignore_patterns("tmp"))
    shutil.copytree(pictures, study / "data/images", dirs_exist_ok=True)
    monkeypatch.chdir(copy)
    assert (Study().root, Study().own_images()) == (copy, study / "data/images")
    (copy / "params.yaml").write_text("profile: smoke\nimages: ../beside")
    assert Study().own_images().resolve() == study.parent / "beside"


def test_dvc_is_given_the_profiles_own_spelling(study):
    (study / "params.yaml").write_text("profile: Smoke")
    with pytest.raises(InputError, match="spelling: `profile: smoke`"):
        write_stamp(Study())


def test_folders_behind_settings_are_watched(study, own_pictures, tiny_vit, monkeypatch):
    home = own_pictures.parent
    monkeypatch.setenv("HOME", str(home))
    for source, name in ((tiny_vit, "model"), (own_pictures, "objects")):
        shutil.copytree(source, home / name)
    (home / "mine").mkdir()
    (home / "mine/linked").symlink_to(own_pictures)
    (study / "params.yaml").write_text("profile: smoke\nimages: ~/mine\n")
    profile = SMOKE.replace("timm/resnet18.a1_in1k", "~/model").replace("sets: 2", "objects: ~/objects")
    (study / "profiles/smoke.yaml").write_text(profile)

    def inputs():
        write_stamp(Study())
        return {path.name: path.read_bytes() for path in study.glob("data/smoke/stamp/*") if path.is_file()}

    files = {
        "images": "pictures/cats/0000.png",
        "objects": "objects/dogs/0001.png",
        "models": "model/model.safetensors",
    }
    for name, file in files.items():
        before, status = inputs(), (home / file).stat()
        (home / file).write_bytes((home / file).read_bytes()[::-1])
        os.utime(home / file, ns=(status.st_atime_ns, status.st_mtime_ns))
        assert [key for key, content in inputs().items() if content != before[key]] == [name]


def test_other_values_than_the_profiles_are_checked_and_leave_its_results_alone(study):
    Study(None, {"sae.delta": None, "sae.top_k": 4}).save("table", pd.DataFrame({"value": [1]}))
    trial = Study(None, {"ablations.deltas": "[0, 2]", "sweep.sparsities": 3})
    assert (trial.params.ablations.deltas, trial.params.sweep.sparsities) == ([0, 2], [3])
    assert list(trial.read("table")["value"]) == [1]
    trial.save("table", pd.DataFrame({"value": [2]}))
    assert [list(one.read("table")["value"]) for one in (trial, Study())] == [[2], [1]]
    assert trial.figures != Study().figures
    with pytest.raises(InputError, match=r"sae\.delta"):
        Study(None, {"sae.delta": -1})


def test_each_method_has_its_own_files_and_one_that_is_gone_leaves_none(study, monkeypatch):
    def rows(*methods, value=0.5):
        return pd.DataFrame([(name, one, value) for name in "za" for one in methods], columns=COLUMNS)

    COLUMNS = ["backbone", "method", "value"]
    Study().save("table", rows(PROBE, PRIMED, "TopK", "007"))
    before = {file: file.stat().st_mtime_ns for file in study.glob("data/smoke/results/table/*")}
    monkeypatch.setenv(ONLY, "NA")
    for name in ("NA", "na"):
        Study().save("table", rows(name, value=1))
    assert {file: file.stat().st_mtime_ns for file in before} == before
    found = Study().read("table").query("backbone == 'a'")
    assert list(found["method"][:2]) == ["TopK", PRIMED]
    assert dict(found[["method", "value"]].to_numpy()[2:]) == {PROBE: 0.5, "007": 0.5, "NA": 1, "na": 1}
    monkeypatch.delenv(ONLY)
    Study().save("table", rows("TopK"))
    assert set(Study().read("table")["method"]) == {"TopK"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_every_parameter_is_plain_explained_and_sets_a_key_of_its_own(path, study):
    parameters, cells = papermill.inspect_notebook(path), nbformat.read(path, as_version=4).cells
    assert all(one["help"] and one["default"] == "None" for one in parameters.values())
    opening = next(cell.source for cell in cells if "study = Study(" in cell.source).partition("\nclaims")[0]
    given = {}
    with mock.patch("asae.study.Study", lambda _, changes=(): given.update(changes) or Study()):
        exec(opening, {name: name for name in parameters})
    assert ["profile", *given.values()] == list(parameters)
    for key in given:
        assert operator.attrgetter(key)(Study().params) != key
    assert not any(cell.get("outputs") for cell in cells)


@pytest.mark.parametrize(
    ("method", "stages", "message"),
    [
        ("TopK", ["concepts"], "STAGE='concepts' compares no methods. Use one of training"),
        ("δ = 1", [], "METHOD='δ = 1' is unknown"),
        ("TopK", [], "no training results yet"),
    ],
)
def test_rows_that_cannot_be_added_are_refused(study, method, stages, message):
    with pytest.raises(InputError, match=message):
        run_method(Study(), method, stages)


def test_kept_work_goes_stale_with_its_own_folder_and_the_earlier_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(code_identity, "PACKAGE", tmp_path)
    monkeypatch.setattr(code_identity, "logic_of", code_identity.logic_of.__wrapped__)
    (tmp_path / "centroids").mkdir()

    def digests(code):
        (tmp_path / "centroids/new.py").write_text(code)
        return np.array([code_identity.code_up_to.__wrapped__(step) for step in STEPS])

    assert list(digests("a = 1") == digests("a = 2")) == [True, True, True, False, False, False]
    assert list(digests("a = 1")) == list(digests('"""Words."""\na=1  # and more'))


def test_a_run_is_compared_with_the_committed_numbers(study):
    assert "no committed results" in compare(Study())
    Study().figures.mkdir(parents=True)
    for copy in (study / "data/reference/smoke.csv", ours := Study().figures / "numbers.csv"):
        shutil.copy(ROOT / "data/reference/caltech.csv", copy)
    assert re.search(r"^(\d+) of \1 verdicts agree.\nAll [\d,]+ numbers are identical", compare(Study()), re.M)

    table = pd.read_csv(ours)
    far, near = table.query("table == 'identifiability' and metric == 'accuracy'").index[:2]
    table.loc[[far, near], "mean"] += [9, 0.5] * table.loc[[far, near], "std"]
    table.loc[claim := table.index[-1], "verdict"] = "changed"
    table.loc[0, "setting"] = "another"
    table[::-1].to_csv(ours, index=False)
    _, others, tally, verdict, within, first, second = compare(Study()).splitlines()
    assert others.startswith("1 of its ")
    assert tally == f"{table['verdict'].count() - 1} of {table['verdict'].count()} verdicts agree."
    assert table.loc[claim, "setting"] in verdict
    assert np.diff([int(count.replace(",", "")) for count in re.findall(r"\d[\d,]*", within)]) == 1
    assert [line.partition("identifiability: ")[2] for line in (first, second)] == list(table["setting"][[far, near]])


def test_imports_follow_the_data():
    order = ["__version__", "errors", *STEPS, "metrics"]
    order += ["figures", "explorer", "uses", "study", "report", "commands", "cli"]
    package = ROOT / "src/asae"
    for path in set(package.rglob("*.py")) - {package / "__init__.py", package / "study/__main__.py"}:  # the entries
        own = order.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "asae":
                assert order.index([*node.module.split("."), node.names[0].name][1]) <= own, (path, node.module)
