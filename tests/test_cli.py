import importlib.metadata
import os
import re
import shlex
import shutil
import subprocess
import sys
from unittest.mock import Mock

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from conftest import ROOT, install_wheel, write_pictures

import asae
from asae.cli import main
from asae.errors import exit_status, plain_cause
from asae.runtime.files import claim_folder


def test_help_does_not_import_torch():
    script = "import sys, asae.cli\ntry: asae.cli.main(['fit', '--help'])\nfinally: print('torch' in sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--n-components" in output
    assert output.endswith("False\n")


def test_folder_to_model_to_explorer(pictures, tiny_vit, tmp_path, capsys):
    model = tmp_path / "my model"
    assert main(["fit", str(pictures), "--backbone", tiny_vit, "--image-size", "32", "--out", str(model)]) == 0
    assert float(re.search(r"Held-out R2: +(\S+)", capsys.readouterr().out)[1]) > 0.5
    assert asae.load(model).components_.shape[1] == 24
    assert main(["explore", str(model), str(model / "activations"), "--out", str(tmp_path / "site")]) == 0
    assert (tmp_path / "site/index.html").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent --out new", "absent does not exist"),
        ("fit nope.npy --out new", "nope.npy does not exist"),
        ("extract good.npy --out new", "good.npy is not a folder"),
        ("fit begun --out new", "not a finished activation store.*will finish it"),
        ("fit good.npy --out new --max-steps 1000000000000", "max_steps.*limit of 100,000,000"),
        ("fit good.npy --out new --runs 101", "limit of 100"),
        ("fit good.npy --out new --runs 2 --seed 4294967295", "random_state"),
        ("fit good.npy --out new --rows-per-image 7", "does not divide the 100 rows"),
        ("fit good.npy --out new --labels x.csv", "--labels applies"),
        ("fit good.npy --out taken", "other files"),
        ("fit good.npy --out new --top-k 9 --n-components 8", "top_k=9"),
        ("fit good.npy --out new --n-centroids 500", "n_centroids=500"),
        ("fit good.npy --out new --delta -1", "delta"),
        ("fit good.npy --out new --seed -1", "random_state"),
        ("fit good.npy --out new --backbone x", "--backbone applies"),
        ("fit nan.npy --out new", "NaN.*row 95"),
        ("fit cube.npy --out new", "1 image is too few"),
        ("fit line.npy --out new", "Reshape"),
        ("fit good.npy --out new --explore", "holds only activations"),
        ("fit good.npy --out new --disjoint", "at least 2 with --disjoint"),
        ("fit good.npy --out new --runs 0", "at least 1"),
        ("fit taken/notes.txt --out new", "not an intact .npy"),
        ("explain taken a.jpg --out figure.txt", "must be a file that ends in"),
        ("export taken --format saelens --out new", "not a finished"),
        ("extract taken --out new", "No images"),
        ("explore taken taken --out new", "not a finished"),
        ("init taken", "not empty"),
    ],
)
def test_user_errors_are_one_message(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken/notes.txt").write_text("mine")
    claim_folder(tmp_path / "begun", "activation store")
    good = np.random.default_rng(0).random((100, 4))
    np.save("good.npy", good[:, None])
    np.save("nan.npy", np.where(np.arange(100)[:, None] == 95, np.nan, good)[:, None])
    np.save("cube.npy", good[None])
    np.save("line.npy", good[0])
    assert main(command.split()) == 1
    assert re.fullmatch(f"(Fitting .*\n)?error: .*{message}.*\n", capsys.readouterr().err)
    assert [file.name for file in (tmp_path / "taken").iterdir()] == ["notes.txt"]
    assert not (tmp_path / "new").exists()


def test_the_version_is_the_distributions(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"asae {asae.__version__}\n"
    assert asae.__version__ == importlib.metadata.version("archetypal-sae")
    assert f"version: {asae.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB."), "Out of memory: CUDA.*smaller batch"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried 9 bytes."), "Out of memory"),
        (MemoryError(), "Out of memory"),
        (PermissionError(13, "Permission denied", "data"), "Permission denied: 'data'"),
    ],
)
def test_faults_of_the_machine_are_one_message_in_a_command_and_in_a_stage(error, cause, capsys):
    assert exit_status(Mock(side_effect=error)) == 1
    assert re.search(cause, printed := capsys.readouterr().err)
    assert printed == f"error: {plain_cause(type(error).__name__, str(error))}\n"
    with pytest.raises(RuntimeError, match="a bug"):
        exit_status(Mock(side_effect=RuntimeError("a bug")))


@pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE, asae.SemiNMF])
def test_a_dictionary_that_cannot_fit_in_memory_never_starts(kind):
    tokens = torch.zeros(1).expand(2**24, 2**16)
    with pytest.raises(MemoryError, match="16,777,216 atoms of 65,536 features needs over"):
        kind(2**24).fit(tokens)


def test_unreachable_hub_names_the_way_out(pictures, tmp_path):
    command = [sys.executable, "-m", "asae.cli", "extract", str(pictures), "--out", str(tmp_path / "store")]
    offline = os.environ | {
        "HF_HUB_OFFLINE": "1",
        "HF_HOME": str(tmp_path / "hub"),
        "HF_HUB_CACHE": str(tmp_path / "hub"),
    }
    result = subprocess.run(command, env=offline, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert re.fullmatch("2 classes.*\nerror: .*unreachable.*local model folder.*\n", result.stderr)


def test_wheel_carries_the_pipeline_and_the_dictionary(tmp_path):
    installed = os.environ | {"PYTHONPATH": str(install_wheel(tmp_path))}
    subprocess.run([sys.executable, "-m", "asae.cli", "init", "study"], cwd=tmp_path, env=installed, check=True)
    assert str(tmp_path) not in (tmp_path / "study/params.yaml").read_text()
    for source in [*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("profiles/*"), ROOT / "dvc.yaml", ROOT / ".dvc/config"]:
        assert (tmp_path / "study" / source.relative_to(ROOT)).read_bytes() == source.read_bytes()
    assert (tmp_path / "site/asae/explorer/explorer.js").exists()
    opened = f"import asae; assert asae.__file__.startswith({str(tmp_path)!r}); asae.pretrained().concepts_"
    subprocess.run([sys.executable, "-c", opened], cwd=tmp_path, env=installed, check=True)


def test_documented_examples_run(tmp_path, tiny_judge, monkeypatch):
    """Every Python block, and every `asae` line, of the README and the usage page, on a real backbone."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(write_pictures(tmp_path / "photos", 6) / "cats/0000.png", "photos/cat.jpg")
    for page in ("README.md", "docs/usage.md"):
        text, names = (ROOT / page).read_text(), {}
        blocks = re.findall(r"```python\n(.*?)```", text, re.S)
        assert blocks
        for block in blocks:
            exec(block, names)
        for line in re.findall(r"^asae (.*?)(?: +#.*| &&.*)?$", text, re.M):
            assert main(shlex.split(line) + ["--judge", tiny_judge] * line.startswith("name ")) == 0, line
        shutil.rmtree("model")
    plt.close("all")
