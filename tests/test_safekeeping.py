"""No command destroys what was there before it, or leaves work running behind it."""

import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from itertools import count
from pathlib import Path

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
    np.save("x.npy", planted[0][:600][:, None])
    np.save("y.npy", planted[0][600:1200][:, None])


@pytest.fixture(scope="module")
def saved(store, tmp_path_factory):
    asae.SAE(8, max_steps=5, random_state=0).fit(store).save(folder := tmp_path_factory.mktemp("model"))
    return str(folder)


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("suffix", ["jpg", "png", "pdf", "svg"])
def test_explain_keeps_the_file_that_it_replaces(saved, pictures, tmp_path, suffix):
    Image.new("RGB", (9, 9)).save(out := tmp_path / f"[1].{suffix}", "JPEG")
    photograph, command = out.read_bytes(), ["explain", saved, "--out", str(out), str(pictures / "cats/0000.png")]
    assert main(command) == main([*command, "--overwrite", "--concepts", "1"]) == 0
    assert [file.read_bytes() for file in tmp_path.glob(f"earlier/*/*.{suffix}")] == [photograph]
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


@pytest.mark.parametrize(
    ("command", "edited"),
    [
        (["export", "--format", "saelens"], "sae_weights.safetensors"),
        (["export", "--format", "saelens"], "cfg.json"),
        (["survey", "STORE"], "thresholds.csv"),
        (["explore", "STORE"], "explorer.css"),
    ],
)
def test_an_output_that_was_edited_is_kept_whole(saved, store, tmp_path, command, edited):
    command = [command[0], saved, *(str(store.folder) if word == "STORE" else word for word in command[1:])]
    assert main([*command, "--out", str(tmp_path)]) == main([*command, "--out", str(tmp_path)]) == 0
    assert not (tmp_path / "earlier").exists()
    fresh = contents(tmp_path)
    (tmp_path / edited).write_bytes(b"edited")
    assert main([*command, "--out", str(tmp_path)]) == 0
    assert fresh.items() <= contents(tmp_path).items()
    kept = contents(tmp_path / "earlier/1")
    assert kept == {name: fresh[name] for name in fresh if name.name != ".asae.lock"} | {Path(edited): b"edited"}


def named(X, seed, name):
    model = asae.SAE(4, top_k=2, max_steps=2, random_state=seed).fit(X)
    model.concepts_.loc[0, "name"] = name
    return model


def models_in(folder):
    """The seed and the first name of each model that opens."""
    models = [asae.load(file.parent) for file in folder.rglob("model.json") if ".partial" not in str(file)]
    return {(model.random_state, model.concepts_.loc[0, "name"]) for model in models}


def killed_at(change, action):
    """Run in a child that dies, with no cleaning up, before its n-th change to a folder. Whether it got that far."""
    if (child := os.fork()) == 0:
        changes = count()
        events = ("os.rename", "os.remove", "os.link", "os.mkdir", "os.rmdir")
        sys.addaudithook(lambda event, _: event in events and next(changes) == change and os._exit(9))
        try:
            action()
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_save_that_is_killed_at_any_point_loses_and_mixes_nothing(planted, tmp_path):
    old, new, both = named(planted[0][:99], 0, "old"), named(planted[0][:99], 1, "new"), {(0, "old"), (1, "new")}
    for change in count():
        old.save(folder := tmp_path / str(change))
        was_killed = killed_at(change, partial(new.save, folder))
        assert {(0, "old")} <= models_in(folder) <= both
        new.save(folder)
        assert models_in(folder) == both
        assert asae.load(folder).random_state == 1
        if not was_killed:
            break
    assert change > 10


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
        has_begun = wait_for(lambda: len(list(tmp_path.glob("m/checkpoints/kmeans-*"))) >= 2, 200)
        helpers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
        assert_all_end(helpers)
    assert has_begun
    assert len(helpers) >= 2


def test_workers_end_with_a_stages_kernel_and_the_stage_says_so(study):
    code = (
        "import os, pathlib, time; from asae.study import Lab, Study\n"
        "def work(): pathlib.Path(f'{os.getpid()}.pid').touch(); time.sleep(600)\n"
        "pathlib.Path(f'{os.getpid()}.kernel').touch()\n"
        "Lab(Study(None, {'compute.workers': 2})).workers.map(work, [(), ()], 'work')"
    )
    notebook = nbformat.read(shutil.copy(study / "notebooks/13_report.ipynb", study / "notebooks/20_mine.ipynb"), 4)
    notebook.cells = [nbformat.v4.new_code_cell(code)]
    nbformat.write(notebook, study / "notebooks/20_mine.ipynb")
    with subprocess.Popen([sys.executable, "-m", "asae.study", "run", "mine"], stderr=subprocess.PIPE) as stage:
        assert wait_for(lambda: len(list(study.glob("*.pid"))) == 2, 200)
        kernel = psutil.Process(int(next(study.glob("*.kernel")).stem))
        helpers = kernel.children(recursive=True)
        kernel.kill()
        assert_all_end(helpers)
        assert b"error: The kernel of 20_mine was killed" in stage.stderr.read()
