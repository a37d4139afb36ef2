"""No command destroys what was there before it, or leaves work running behind it."""

import shutil
import signal
import subprocess
import sys
import time

import nbformat
import numpy as np
import psutil
import pytest
from conftest import write_pictures
from PIL import Image

import asae
from asae.cli import main
from asae.commands import model_folder
from asae.runtime.outputs import sole_writer

FIT = ["--n-components", "12", "--top-k", "2", "--max-steps", "20"]


@pytest.fixture
def arrays(planted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    np.save("x.npy", planted[0][:600])
    np.save("y.npy", planted[0][600:1200])


@pytest.fixture(scope="module")
def saved(store, tmp_path_factory):
    asae.SAE(8, max_steps=5, random_state=0).fit(store).save(folder := tmp_path_factory.mktemp("model"))
    return str(folder)


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("suffix", ["jpg", "png", "pdf", "svg"])
def test_explain_replaces_only_its_own_figures(saved, pictures, tmp_path, capsys, suffix):
    Image.new("RGB", (9, 9)).save(out := tmp_path / f"1.{suffix}", "JPEG")
    photograph, command = out.read_bytes(), ["explain", saved, "--out", str(out), str(pictures / "cats/0000.png")]
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert out.read_bytes() == photograph
    assert main([*command, "--overwrite"]) == main(command) == 0
    assert out.read_bytes() != photograph


def test_a_second_fit_keeps_the_first_and_the_users_files(arrays, tmp_path, caplog):
    for _ in range(2):
        assert main(["fit", "x.npy", *FIT, "--out", "m"]) == 0
    assert sorted(path.name for path in tmp_path.glob("m/[ce]*")) == []
    first, report = asae.load("m").components_, (tmp_path / "m/report.txt").read_text()
    mine = [tmp_path / "m" / name for name in ("notes.txt", "checkpoints/training-old.safetensors", "runs/1/mine")]
    for file in mine:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("mine")
    for source in ("y.npy", "x.npy"):
        assert main(["fit", source, *FIT, "--out", "m"]) == 0
    assert "m/earlier/1" in caplog.text
    np.testing.assert_array_equal(asae.load("m/earlier/1").components_, first)
    assert (asae.load("m/earlier/2").components_ != first).any()
    assert (tmp_path / "m/earlier/1/report.txt").read_text() == report
    assert [file.read_text() for file in mine] == ["mine"] * 3
    assert list(mine[1].parent.iterdir()) == [mine[1]]


def test_a_store_of_other_images_is_kept_and_a_moved_folder_is_not(own_pictures, tiny_vit, tmp_path):
    def extract(folder):
        return asae.extract(folder, tiny_vit, out=tmp_path / "store", image_size=32)

    extract(own_pictures)
    first = extract(own_pictures.rename(tmp_path / "moved"))
    tokens, picture = first.image(3), first.picture(3)
    assert len(extract(write_pictures(tmp_path / "others", 6, size=(50, 50)))) == 6
    [kept] = map(asae.ActivationStore, tmp_path.glob("store/earlier/*"))
    np.testing.assert_array_equal(kept.image(3), tokens)
    assert kept.picture(3) == picture


def test_an_export_that_was_changed_is_kept(saved, tmp_path):
    command = ["export", saved, "--format", "saelens", "--out", str(tmp_path)]
    assert main(command) == main(command) == 0
    (tmp_path / "sae_weights.safetensors").write_bytes(b"trained further")
    assert main(command) == 0
    assert [file.read_bytes() for file in tmp_path.glob("earlier/*/sae_weights*")] == [b"trained further"]


@pytest.mark.parametrize("kind", ["model", "activation store", "concept explorer", "saelens export"])
def test_a_folder_takes_one_command_at_a_time(kind, store, saved, pictures, tmp_path, capsys):
    command = {
        "model": ["fit", str(store.folder)],
        "activation store": ["extract", str(pictures)],
        "concept explorer": ["explore", saved, str(store.folder)],
        "saelens export": ["export", saved, "--format", "saelens"],
    }[kind]
    with sole_writer(tmp_path, kind):
        before = contents(tmp_path)
        assert main([*command, "--out", str(tmp_path)]) == 1
        assert contents(tmp_path) == before
    assert "Another command is writing" in capsys.readouterr().err


@pytest.mark.parametrize("damaged", ["model.json", "model-*", ".asae"])
def test_a_damaged_run_is_redone(arrays, tmp_path, monkeypatch, damaged):
    with monkeypatch.context() as patch:
        patch.setattr(model_folder, "clear_checkpoints", lambda *_: None)
        assert main(["fit", "x.npy", *FIT, "--out", "m"]) == 0
    whole = asae.load("m").components_
    [file] = tmp_path.glob(f"m/checkpoints/run-*/{damaged}")
    file.write_bytes(file.read_bytes()[:3])
    assert main(["fit", "x.npy", *FIT, "--out", "m"]) == 0
    np.testing.assert_array_equal(asae.load("m").components_, whole)
    assert not (tmp_path / "m/checkpoints").exists()


def wait_for(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()


def assert_all_end(processes):
    def alive():
        return [one for one in psutil.wait_procs(processes, 0)[1] if one.status() != psutil.STATUS_ZOMBIE]

    try:
        assert wait_for(lambda: not alive(), 30)
    finally:
        for process in alive():
            process.kill()


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_workers_end_with_their_command(arrays, tmp_path, how):
    command = [sys.executable, "-m", "asae.cli", "fit", "x.npy", *FIT, "--max-steps", "9000000", "--runs", "2"]
    with subprocess.Popen([*command, "--out", "m"]) as process:
        has_begun = wait_for(lambda: len(list(tmp_path.glob("m/checkpoints/kmeans-*"))) == 2, 200)
        helpers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
        assert_all_end(helpers)
    assert has_begun
    assert len(helpers) >= 2


def test_workers_end_with_a_stages_kernel_and_the_stage_says_so(study):
    code = (
        "import os, pathlib, time; from asae.study.lab import Lab\n"
        "def work(): pathlib.Path(f'{os.getpid()}.pid').touch(); time.sleep(600)\n"
        "pathlib.Path(f'{os.getpid()}.kernel').touch()\n"
        "Lab(None, {'compute.workers': 2}).workers.map(work, [(), ()], 'work')"
    )
    notebook = nbformat.read(shutil.copy(study / "notebooks/39_draw_report.ipynb", study / "notebooks/mine.ipynb"), 4)
    notebook.cells = [nbformat.v4.new_code_cell(code)]
    nbformat.write(notebook, study / "notebooks/mine.ipynb")
    with subprocess.Popen([sys.executable, "-m", "asae.study", "run", "mine"], stderr=subprocess.PIPE) as stage:
        assert wait_for(lambda: len(list(study.glob("*.pid"))) == 2, 200)
        kernel = psutil.Process(int(next(study.glob("*.kernel")).stem))
        helpers = kernel.children(recursive=True)
        kernel.kill()
        assert_all_end(helpers)
        assert b"error: The kernel of mine was killed" in stage.stderr.read()
