"""Profiles, tables, and the pipeline's wiring."""

import ast
import csv
import json
import os
import re
import shutil
import subprocess
import sys

import nbformat
import numpy as np
import pandas as pd
import papermill
import pytest
from conftest import ROOT, SMOKE

from asae.errors import InputError
from asae.figures.summaries import run_on
from asae.figures.tables import save_table
from asae.report.reproduction import compare, keep_downloaded_results
from asae.runtime import code_identity
from asae.runtime.code_identity import STEPS
from asae.study.lab import Lab
from asae.study.methods import AUTHORS_TOPK
from asae.study.paths import Study, read_selection, setting
from asae.study.profile import load_profile
from asae.study.running import profile_values
from asae.study.scaffold import write_selection
from asae.study.stages import write_inputs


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
    typed = SMOKE.replace("concepts: {class_name: rabbit, exotic: []}", f"concepts:\n  class_name: {name}")
    assert profile_from(study, typed).concepts.class_name == name
    (study / "params.yaml").write_text(f"profile: smoke\nimages: {name}")
    assert read_selection(study) == ("smoke", name)


def test_a_point_is_refused_only_where_it_may_mark_thousands(tmp_path):
    sae = profile_from(tmp_path, SMOKE.replace("delta: 1.0, max_steps: 20", "delta: 1.000, max_steps: 2000.0")).sae
    assert (sae.delta, sae.max_steps) == (1, 2000)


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
        ("precision: auto", "precision: Auto"),
        ("precision: auto", "precision:"),
        ("table1: {}", "table1:"),
        ("sizes: [16, 32]", "sizes: [16,32]"),
        ("launcher: []", "launcher: ''"),
    ],
)
def test_settings_as_people_type_them(tmp_path, clean, typed):
    assert clean in SMOKE
    assert profile_from(tmp_path, SMOKE.replace(clean, typed)) == profile_from(tmp_path, SMOKE)


def test_the_librarys_names_for_precision_work(tmp_path):
    for typed, name in (("fp32", "float32"), ("bf16", "bfloat16")):
        assert (
            profile_from(tmp_path, SMOKE.replace("precision: auto", f"precision: {typed}")).extraction.precision == name
        )


def test_exponents_are_numbers(tmp_path):
    sae = profile_from(tmp_path, SMOKE.replace("delta: 1.0, max_steps: 20", "delta: 1e-3, max_steps: 2e3")).sae
    assert (sae.delta, sae.max_steps) == (0.001, 2000)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("top_k: 4", "topk: 4", "sae.topk is an unknown key"),
        ("top_k: 4", "top_k: 40", "sae.top_k=40.*sae.n_components=32"),
        ("top_k: 4", "top_k: true", "sae.top_k"),
        ("top_k: 4, ", "", "top_k is missing"),
        ("sizes: [16, 32]", "sizes: [16, 97]", "plausibility.sizes=97.*n_centroids=96"),
        ("delta: 1.0", "delta: -1", "sae.delta"),
        ("n_centroids: 96", "n_centroids: 1,024", "n_centroids has a comma in 1,024"),
        ("delta: 1.0", "delta: 0,5", "delta has a comma in 0,5"),
        ("collages: 48", "collages: 4,000", "collages has a comma"),
        ("sizes: [16, 32]", "sizes: [16, 2,048]", "sizes has a comma in 2,048"),
        ("launcher: []", "workers: 0", "compute.workers"),
        ("max_steps: 20", "max_steps: 2.000", "sae.max_steps: 2.000 may mean 2 or 2000"),
        ("collages: 48", "collages: 400.000", "collages: 400.000 may mean"),
        ("sizes: [16, 32]", "sizes: [16, 1.024]", "sizes.1: 1.024 may mean"),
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
        ("table1: {}", "table1: {per_backbone: {resnet: {max_steps: 9}}}", "table1.per_backbone names 'resnet'"),
        ("table1: {}", "table1: {per_backbone: {resnet: {top_k: 9}}}", "resnet.top_k is an unknown key"),
        ("table1: {}", "table1: {backbone: resnet}", "table1.backbone is 'resnet'"),
        ("table1: {}", "table1: {runs: 1}", "table1.runs"),
        ("sweep: {", "sweep: {not_reseeded: NMF, ", "sweep.not_reseeded names 'NMF', which is no method"),
    ],
)
def test_profile_errors_name_the_key(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        profile_from(tmp_path, SMOKE.replace(old, new))


def test_paper_profile_has_the_papers_sizes():
    paper = load_profile(ROOT / "profiles/paper.yaml")
    sizes = paper.sae.settings(paper.sae, n_tokens=16384 * 1000, width=768)
    assert (sizes["n_components"], sizes["max_steps"]) == (3840, 50_000)
    paper.check_sizes(60_000_000, 2048)
    with pytest.raises(InputError, match="n_centroids=32000"):
        paper.check_sizes(30_000, 768)


@pytest.mark.parametrize(
    ("section", "changes", "expected"),
    [
        ("{}", {}, [(20, 128), (70, 128)]),
        ("{max_steps: 30}", {}, [(30, 128), (30, 128)]),
        ("{max_steps: 30, per_backbone: {lab/slow: {batch_size: 50}}}", {}, [(30, 128), (30, 50)]),
        ("{max_steps: 30, per_backbone: {lab/slow: {epochs: 2}}}", {}, [(30, 128), (200, 128)]),
        ("{per_backbone: {lab/slow: {epochs: 2}}}", {"table1.max_steps": 5}, [(5, 128), (5, 128)]),
    ],
)
def test_a_backbone_may_have_its_own_length(study, monkeypatch, section, changes, expected):
    profile = SMOKE.replace("[timm/resnet18.a1_in1k]", "[lab/quick, lab/slow]").replace(
        "table1: {}", f"table1: {section}"
    )
    profile = profile.replace("max_steps: 20,", "max_steps: 20, per_backbone: {lab/slow: {max_steps: 70}},")
    (study / "profiles/mine.yaml").write_text(profile)
    monkeypatch.setattr(Lab, "shape", lambda *_: (12_800, 8))
    lab = Lab("mine", changes)
    sizes = [lab.sizes(name, lab.params.table1) for name in ("quick", "slow")]
    assert [(own["max_steps"], own["batch_size"]) for own in sizes] == expected


@pytest.mark.parametrize(
    ("backbones", "still_named"),
    [("lab/other", []), ("[lab/other, timm/resnet50.a1_in1k]", ["timm/resnet50.a1_in1k"])],
)
def test_a_trial_may_leave_out_backbones_that_the_profile_names(backbones, still_named):
    trial = load_profile(ROOT / "profiles/caltech.yaml", {"extraction.backbones": backbones})
    assert list(trial.rates.per_backbone or ()) == trial.identifiability.backbones == still_named


def test_the_paper_profile_has_table_1_on_the_small_dinov2_unless_a_trial_names_another(study):
    paper, trial = Study("paper"), Study("paper", {"lead": "timm/resnet50.a1_in1k"})
    for section in (paper.params.table1, paper.params.geometry, paper.params.long_fits):
        assert paper.backbone_of(section) == "dinov2-small"
        assert trial.backbone_of(section) == "resnet50.a1_in1k"
    assert paper.lead == "vit_base_patch14_reg4_dinov2.lvd142m"


def test_a_caption_gives_the_range_of_the_backbones_full_lengths():
    rows = pd.DataFrame({"backbone": ["a", "a", "b"], "max_steps": [300, 1500, 2000], "batch_size": [512, 512, 1024]})
    rows = rows.assign(images=9, n_components=8, top_k=2, metric="r2", sample=0)
    assert "; 1,500 to 2,000 steps of 512 to 1,024 tokens; 1 run." in run_on("mine", rows)
    assert "; 1,500 steps of 512 tokens;" in run_on("mine", rows[:2])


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
    assert (Study().name, Study().named_images) == ("smoke", None)


def test_our_settings_files_survive_any_editors_encoding(study):
    assert all(path.read_bytes().isascii() for path in [ROOT / "params.yaml", *study.glob("**/*.yaml")])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_a_profile_that_dvc_cannot_read_is_explained_and_left_alone(study, encoding):
    (study / "profiles/smoke.yaml").write_bytes(saved := f"# été\n{SMOKE}".encode(encoding))
    with pytest.raises(InputError, match=r"smoke.yaml.*Save it as UTF-8"):
        write_inputs(Study())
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
        write_inputs(Study())


def test_folders_behind_settings_are_watched(study, own_pictures, tiny_vit, monkeypatch):
    home = own_pictures.parent
    monkeypatch.setenv("HOME", str(home))
    for source, name in ((tiny_vit, "model"), (own_pictures, "objects")):
        shutil.copytree(source, home / name)
    (home / "mine").mkdir()
    (home / "mine/linked").symlink_to(own_pictures)
    (study / "params.yaml").write_text("profile: smoke\nimages: ~/mine\n")
    profile = SMOKE.replace("timm/resnet18.a1_in1k", "~/model").replace("objects: null", "objects: ~/objects")
    (study / "profiles/smoke.yaml").write_text(profile)

    def inputs():
        write_inputs(Study())
        return {path.name: path.read_bytes() for path in study.glob("data/smoke/inputs/*") if path.is_file()}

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


def test_a_trial_has_its_own_folder_and_checked_values(study):
    assert Study(None, {"sae.delta": None}).out == study / "data/smoke"
    trial = Study(None, {"sweep.deltas": "[0, 2]", "sweep.sparsities": 3, "lead": "timm/resnet18.a1_in1k"})
    assert (trial.params.sweep.deltas, trial.params.sweep.sparsities, trial.lead) == ([0, 2], [3], "resnet18.a1_in1k")
    assert trial.results.parent == trial.figures.parent == trial.out
    assert Study(None, {"concepts.class_name": "../../x"}).out.parent == study / "data/smoke/trials"
    assert Study("paper", {"sae.max_steps": 5}).params.sae.epochs is None
    for changes, message in [
        ({"sae.delta": -1}, "sae.delta"),
        ({"lead": "vgg"}, "vgg"),
        ({"results": "x"}, "no tables"),
    ]:
        with pytest.raises(InputError, match=message):
            Study(None, changes)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_every_parameter_is_explained_passed_and_makes_a_trial(path, study):
    parameters, source = papermill.inspect_notebook(path), "\n".join(code_of(path))
    assert len(parameters) > 1
    assert all(parameter["help"] for parameter in parameters.values())
    passed = profile_values(Study(), path)
    assert list(passed) == list(parameters)
    changes = dict(re.findall(r'"([\w.]+)": (\w+)', re.search(r"\(\s*profile,\s*\{(.*?)\}", source, re.S)[1]))
    assert ["profile", *changes.values()] == list(parameters)
    for key, name in changes.items():
        assert parameters[name]["default"] == ("None" if key in ("results", "method") else f'setting("{key}")')
    assert not Study("smoke", {key: passed[name] for key, name in changes.items()}).changes
    assert not any(cell.get("outputs") for cell in nbformat.read(path, as_version=4).cells)


def test_a_default_shows_the_profiles_value_and_changes_no_other_profile(study):
    assert [setting(key) for key in ("sae.delta", "table1.top_k", "sweep.deltas")] == [1, 4, [0, 1]]
    assert Study("caltech", {"sae.top_k": setting("sae.top_k")}).params.sae.top_k == 32
    assert Study("caltech", {"sae.top_k": 4}).params.sae.top_k == 4
    assert Study("paper").setting("sae.max_steps") is Study("paper").setting("table1.max_steps") is None


def code_of(notebook):
    return [cell.source for cell in nbformat.read(notebook, as_version=4).cells if cell.cell_type == "code"]


def our_imports(notebooks):
    nodes = (node for path in notebooks for cell in code_of(path) for node in ast.walk(ast.parse(cell)))
    return [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "asae"]


def test_notebooks_import_from_a_dozen_modules_at_most():
    assert 5 < len({node.module for node in our_imports(ROOT.glob("notebooks/*.ipynb"))}) <= 12


def test_a_stage_gets_the_profiles_values_and_keeps_a_notebooks_own_parameters(study):
    notebook = nbformat.read(path := study / "notebooks/04_training.ipynb", as_version=4)
    [cell] = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    cell.source = cell.source.replace('setting("sae.delta")', "0.5") + "\nmine = 3"
    nbformat.write(notebook, path)
    passed = profile_values(Study(), path)
    assert (passed["delta"], "mine" in passed) == (1, False)


def test_kept_work_goes_stale_with_its_own_folder_and_the_earlier_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(code_identity, "PACKAGE", tmp_path)
    monkeypatch.setattr(code_identity, "logic_of", code_identity.logic_of.__wrapped__)
    (tmp_path / "centroids").mkdir()

    def digests(code):
        (tmp_path / "centroids/new.py").write_text(code)
        return np.array([code_identity.code_up_to.__wrapped__(step) for step in STEPS])

    assert list(digests("a = 1") == digests("a = 2")) == [True, True, True, False, False, False]
    assert list(digests("a = 1")) == list(digests('"""Words."""\na=1  # and more'))


def test_the_plan_runs_a_notebook_with_magics(lab, study):
    notebook = nbformat.read(path := study / "notebooks/04_training.ipynb", as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%load_ext autoreload\n%env PLANNED=1"))
    nbformat.write(notebook, path)
    for other in study.glob("notebooks/[12]*.ipynb"):
        nbformat.write(nbformat.v4.new_notebook(), other)
    plan = subprocess.check_output([sys.executable, "-m", "asae.study", "plan"], env=os.environ | {"PROFILE": ""})
    # Eleven methods have two runs and two halved ones, and five have another with shared centroids.
    assert re.search(r"^training +fits +0 +49 ", plan.decode(), re.M)


def test_a_profile_may_leave_out_the_papers_rows_under_our_trainer(lab, study):
    for other in study.glob("notebooks/[012]*.ipynb"):
        if other.name[:2] not in ("11", "12", "13", "22"):
            nbformat.write(nbformat.v4.new_notebook(), other)
    text = re.sub("convergence: .*", "", (profile := study / "profiles/smoke.yaml").read_text())
    # Each experiment gets sparsities of its own, so that they share no fit.
    text = text.replace("ablations: {", "ablations: {top_k: 3, ").replace("[2, 4]", "[2, 6]")
    text = text.replace("plausibility: {", "plausibility: {top_k: 7, ") + "\nrelaxation: {top_k: 5}\n"
    text = text.replace("table1: {}", "table1: {top_k: 8}")
    text = re.sub("(relaxation|ablations|plausibility): {", r"\g<0>both_trainers: false, ", text)
    profile.write_text(text + f"convergence: {{methods: [JumpReLU, {AUTHORS_TOPK}]}}\n")
    plan = subprocess.check_output([sys.executable, "-m", "asae.study", "plan"], env=os.environ | {"PROFILE": ""})
    counts = dict(re.findall(r"^(\w+) +fits +0 +(\d+) ", plan.decode(), re.M))
    # At each sparsity, eleven methods run twice and six once more with new centroids. Figure 4 has TopK and two δ.
    assert counts["sweeps"] == str(2 * (2 * 11 + 6) + 2 + 2 * 3)
    assert counts["ablations"] == str(2 * (9 + 5))  # two runs of nine sets of points and five kernels
    assert counts["plausibility"] == str(2 * (2 * 7 + 2))  # two sizes of seven rows at two lengths, and two untrained
    # Each method has two runs at two lengths. Then come the longer fits at the kernels' size and at Figure 4's.
    # The last are TopK's at Table 1's size, whose shorter ones notebook 4 would have fitted.
    assert counts["convergence"] == str(2 * 2 * 2 + 1 + 2 + 2 * 2)


def test_the_sweeps_may_have_their_own_runs_and_one_trainer_and_are_checked_against_half_their_steps(lab, study):
    for other in study.glob("notebooks/[012]*.ipynb"):
        if other.name[:2] not in ("11", "22"):
            nbformat.write(nbformat.v4.new_notebook(), other)
    text = re.sub("convergence: .*", "", (profile := study / "profiles/smoke.yaml").read_text())
    own = "n_components: 24, runs: 3, both_trainers: false, not_reseeded: Convex-NMF, "
    text = text.replace("sweep: {", "sweep: {" + own)
    text += "\nrates: {top_k: 4}\nrelaxation: {top_k: 4, both_trainers: false}\n"
    profile.write_text(text + "convergence: {methods: [Semi-NMF, RA-SAE, TopK]}\n")
    plan = subprocess.check_output([sys.executable, "-m", "asae.study", "plan"], env=os.environ | {"PROFILE": ""})
    counts = dict(re.findall(r"^(\w+) +fits +0 +(\d+) ", plan.decode(), re.M))
    # At each sparsity, seven methods run three times, and two twice more. The judged two and Figure 4 run twice.
    assert counts["sweeps"] == str(2 * (3 * 7 + 2 * 2 + 2 * 2 + 1) + 2 + 2 * 3)
    # The main fits have two runs at two lengths, and RA-SAE's are reseeded too.
    # The sweep adds a shorter Semi-NMF, and a shorter and a longer TopK.
    assert counts["convergence"] == str(2 * (2 + 3 + 2) + 1 + 2)


def test_a_size_need_only_suit_the_backbones_that_its_section_names():
    small, vit = "facebook/dinov2-small", "google/vit-base-patch16-224"
    profile = load_profile(ROOT / "profiles/caltech.yaml", {"table1.backbone": small, "table1.n_components": "3d"})
    profile.check_sizes(10**6, 2048, "timm/resnet50.a1_in1k")
    with pytest.raises(InputError, match=r"sweep\.n_components=2d is more atoms"):
        profile.check_sizes(10**6, 2048, vit)
    with pytest.raises(InputError, match=r"table1\.n_components=3d is more atoms"):
        profile.check_sizes(10**6, 768, small)


def test_a_run_is_compared_with_the_results_that_were_downloaded(study):
    ours = Study()
    shutil.copytree(
        ROOT / "figures/caltech", ours.figures, ignore=shutil.ignore_patterns("*.p??", "explorer", "*.json")
    )
    ours.save_split(ours.data / "images", [], "")
    assert "no committed results" in compare(ours)
    keep_downloaded_results(ours)
    assert re.search(r"^(\d+) of \1 verdicts agree.\nAll [\d,]+ numbers are identical", compare(ours), re.M)

    claims, kernels = (pd.read_csv(ours.figures / f"{name}.csv") for name in ("claims", "fig13_kernels"))
    claims.loc[3, "verdict"] = "changed"
    kernels.loc[1, "r2"] += 9 * kernels.loc[1, "r2_sd"]
    kernels.loc[2, "l0"] += kernels.loc[2, "l0_sd"] / 2
    claims.to_csv(ours.figures / "claims.csv", index=False)
    kernels[::-1].to_csv(ours.figures / "fig13_kernels.csv", index=False)
    *_, tally, verdict, within, first, second = compare(ours).splitlines()
    assert tally == f"{len(claims) - 1} of {len(claims)} verdicts agree."
    assert claims.loc[3, "claim"] in verdict
    assert np.diff([int(count.replace(",", "")) for count in re.findall(r"\d[\d,]*", within)]) == 1
    assert [line.split()[-1] for line in (first, second)] == kernels["kernel"][1:3].tolist()

    objects = pd.read_csv(file := ours.figures / "table3_identifiability.csv")
    objects.assign(paper_rule=objects["paper_rule"] - 0.5).to_csv(file, index=False)
    assert "table3_identifiability" in compare(ours)


def test_a_key_that_is_newer_than_the_record_is_another_setting_only_once_it_is_set(study):
    shutil.copytree(ROOT / "figures/demo", Study().figures, ignore=shutil.ignore_patterns("*.p??", "explorer"))
    recorded = Study().params.model_dump(exclude_none=True, exclude={"ablations": {"both_trainers"}})
    (Study().figures / "record.json").write_text(json.dumps({"parameters": recorded}))
    Study().save_split(Study().data / "images", [], "")
    keep_downloaded_results(Study())
    assert "other settings" not in compare(Study())
    profile = study / "profiles/smoke.yaml"
    profile.write_text(profile.read_text().replace("ablations: {", "ablations: {both_trainers: false, "))
    assert "other settings (ablations)" in compare(Study())


def test_imports_follow_the_data():
    order = ["__version__", "errors", *STEPS, "metrics"]
    order += ["figures", "explorer", "uses", "study", "report", "commands", "cli"]
    package = ROOT / "src/asae"
    for path in set(package.rglob("*.py")) - {package / "__init__.py", package / "study/__main__.py"}:  # the entries
        own = order.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "asae":
                assert order.index([*node.module.split("."), node.names[0].name][1]) <= own, (path, node.module)
