"""Profiles, tables, and the pipeline's wiring."""

import ast
import csv
import re
import shutil

import nbformat
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

from asae.errors import InputError
from asae.figures.tables import save_table
from asae.study.lab import Lab
from asae.study.methods import OURS
from asae.study.profile import load_profile, read_yaml
from asae.study.scaffold import create_study
from asae.study.selection import read_selection, write_selection

SMOKE = (ROOT / "profiles/smoke.yaml").read_text()
STAGES = read_yaml(ROOT / "dvc.yaml")["stages"]


def profile_from(tmp_path, content):
    (tmp_path / "mine.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_profile(tmp_path / "mine.yaml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_profile_saved_on_windows_reads_the_same(tmp_path, encoding):
    assert profile_from(tmp_path, SMOKE.replace("\n", "\r\n").encode(encoding)) == profile_from(tmp_path, SMOKE)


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
        ("seed: 0", "seed: 0\nseed: 1", "duplicate key"),
        ("seed: 0", "seed: [", "not valid"),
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


def test_names_stay_text_in_tables(tmp_path):
    names = ["=1+1", "a|b <i>", r"\input{x} 5% $&_", 'say "hi",\nbye', "-0.5"]
    table = pd.DataFrame({"name": names, "value": -1.5})
    page = save_table(tmp_path, "t", table, table, "note")
    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file))[1:] == [[name, "-1.5"] for name in ["'=1+1", *names[1:]]]
    assert r"| a\|b \<i\> | -1.5 |" in page
    assert r"\textbackslash{}input\{x\} 5\% \$\&\_ & -1.5" in (tmp_path / "t.tex").read_text()


@pytest.fixture
def study(tmp_path, monkeypatch):
    create_study(tmp_path / "study", "smoke")
    monkeypatch.chdir(tmp_path / "study" / "notebooks")
    return tmp_path / "study"


def test_awkward_image_folder_survives_selection(study):
    name = 'it\'s $(my) "été" #1: photos'
    (study / name).mkdir()
    write_selection(study, "demo", name, "src/asae")
    assert read_selection(study) == ("demo", name)
    with pytest.raises(InputError, match="'dmeo' is unknown"):
        write_selection(study, "dmeo", "", "src/asae")


def test_selection_notices_changes_behind_a_linked_folder(study, own_pictures):
    (study / "data/images/linked").symlink_to(own_pictures)
    recorded = []
    for _ in range(2):
        write_selection(study, "demo", "", "src/asae")
        recorded.append(read_yaml(study / "params.yaml")["linked"])
        next(own_pictures.rglob("*.png")).unlink()
    assert recorded[0] != recorded[1]


@pytest.fixture
def lab(study, pictures, tiny_vit):
    profile = SMOKE.replace("timm/resnet18.a1_in1k", tiny_vit).replace("image_size: 192", "image_size: 32")
    (study / "profiles/smoke.yaml").write_text(profile)
    lab = Lab()
    store = lab.extract(lab.lead, pictures, lab.data / "activations" / lab.lead)
    lab.save_split(pictures, store.paths[:4], "")
    for run in (0, 1):
        lab.distil(lab.lead, run)
    return lab


def test_launcher_parameter_trains_on_two_ranks(lab, two_ranks):
    alone = lab.fit(lab.lead, "RA-SAE", precision="float32")
    shutil.rmtree(lab.cache)
    lab.params.compute.launcher.extend(two_ranks)
    together = lab.fit(lab.lead, "RA-SAE", precision="float32")
    assert (lab.cache / "task.json").exists()
    np.testing.assert_allclose(together.components_, alone.components_, atol=0.02)


def test_fits_are_shared_exactly_when_they_are_the_same(lab):
    def new_fits(*arguments, **settings):
        before = len(list(lab.cache.glob("fits/*")))
        lab.runs(lab.lead, *arguments, **settings)
        return len(list(lab.cache.glob("fits/*"))) - before

    assert [new_fits(OURS, protocol) for protocol in ("shared", "independent", "resampled", "shared")] == [2, 1, 2, 0]
    assert [new_fits("A-SAE", "shared"), new_fits("RA-SAE", "shared", delta=0.0)] == [2, 0]
    assert set(lab.resample(lab.lead, 0).images) < set(lab.train(lab.lead).images) == set(range(4, 24))
    # The pipeline's independent run is exactly what a user gets from that seed, with no cache at all.
    cached = lab.fit(lab.lead, OURS, run=1)
    assert (cached.components_ == type(cached)(**cached.get_params()).fit(lab.train(lab.lead)).components_).all()


@pytest.mark.parametrize("name", STAGES)
def test_stage_declares_what_its_notebook_reads(name):
    stage = STAGES[name]
    notebook = nbformat.read(ROOT / stage["deps"][0], as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    source = "\n".join(cell.source for cell in code)
    assert [cell.metadata.get("tags") for cell in code].count(["parameters"]) == 1
    assert not any(cell.outputs for cell in code)
    for result in re.findall(r'\.result\("(\w+)"\)', source):
        assert f"data/${{profile}}/results/{result}.csv" in stage["deps"]
    declared = {key.split(".")[0] for key in stage.get("params", [{}])[-1].get("profiles/${profile}.yaml", [])}
    assert set(re.findall(r"\.params\.(?!check_sizes)(\w+)", source)) <= declared


def test_imports_follow_the_data():
    order = ["errors", "runtime", "images", "activations", "centroids", "dictionaries", "scores", "metrics"]
    order += ["figures", "explorer", "study", "commands", "cli"]
    package = ROOT / "src/asae"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = order.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "asae":
                assert order.index([*node.module.split("."), node.names[0].name][1]) <= own, (path, node.module)
