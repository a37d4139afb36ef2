"""`asae fit --runs`: several fits, and what comes back."""

import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import asae
from asae.activations.splits import split
from asae.cli import main

SIZES = ["--n-components", "12", "--top-k", "2", "--precision", "float32"]


def runs_in(folder):
    return [asae.load(run) for run in (folder, *sorted(folder.glob("runs/*")))]


@pytest.mark.parametrize("disjoint", [False, True])
def test_from_pictures_to_a_sorted_explorer(pictures, tiny_vit, tmp_path, capsys, caplog, disjoint):
    command = ["fit", str(pictures), "--backbone", tiny_vit, "--image-size", "32", "--out", str(tmp_path), *SIZES]
    command += ["--max-steps", "60", "--seed", "5", "--held-out", "0.2"]
    assert main([*command, "--runs", "3", "--explore", *["--disjoint"] * disjoint]) == 0
    store = asae.ActivationStore(tmp_path / "activations")
    runs, (halves, test) = runs_in(tmp_path), split(store, 0.2, halves=True)
    assert [run.random_state for run in runs] == [5, 6, 7]
    assert sorted(image for part in (*halves, test) for image in part.images) == list(range(24))
    whole = store.subset(sorted(set(range(24)) - set(test.images)))
    for run, part in zip(runs, (*halves, halves[1]) if disjoint else (whole, *halves), strict=True):
        np.testing.assert_allclose(run.mean_, next(part.chunks()).mean(dim=0), atol=1e-5)

    scores = asae.reproducibility(runs, test)
    assert re.search(r"Came back: +(\S+)", capsys.readouterr().out)[1] == f"{np.mean(scores > 0.8):.1%}"
    np.testing.assert_allclose(pd.read_csv(tmp_path / "reproducibility.csv")["score"], scores, atol=1e-3)
    page = json.loads((tmp_path / "explorer/data.js").read_text().removeprefix("const DATA = ").rstrip(";\n"))
    np.testing.assert_allclose([concept["score"] for concept in page["concepts"]], scores, atol=1e-3)
    others = [str(tmp_path / f"runs/{index}") for index in (1, 2)]
    again = ["explore", str(tmp_path), str(tmp_path / "activations"), "--runs", *others]
    assert main([*again, "--out", str(tmp_path / "again")]) == 0
    assert (tmp_path / "again/data.js").read_bytes() == (tmp_path / "explorer/data.js").read_bytes()
    assert "earlier output" not in caplog.text
    assert "same seed" not in caplog.text
    assert main(command) == 0
    assert "earlier output" in caplog.text
    assert [run.random_state for run in runs_in(tmp_path / "earlier/1")] == [5, 6, 7]
    assert (tmp_path / "earlier/1/explorer/index.html").exists()
    assert len(runs_in(tmp_path)) == 1


def test_runs_of_one_seed_are_pointed_out(store, caplog):
    asae.reproducibility([asae.SAE(8, max_steps=steps, random_state=3).fit(store) for steps in (5, 6)])
    assert "same seed" in caplog.text


def test_copies_of_a_picture_stay_on_one_side(own_pictures, tiny_vit, tmp_path, caplog):
    for picture in list(own_pictures.glob("*/*.png")):
        for copy in range(2):
            shutil.copy(picture, picture.with_stem(f"{copy} copy of {picture.stem}"))
    halves, test = split(asae.extract(own_pictures, tiny_vit, out=tmp_path / "s", image_size=32), 0.1, halves=True)
    assert sorted(name for part in (*halves, test) for name in {path[-8:] for path in part.paths}) == [
        f"{index:04d}.png" for index in range(24)
    ]
    assert sum(map(len, (*halves, test))) == 72
    assert "48 of 72 images" in caplog.text


def test_relative_paths_follow_the_working_directory(planted, tmp_path, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    for shift in (0, 100):
        (tmp_path / str(shift)).mkdir()
        monkeypatch.chdir(tmp_path / str(shift))
        np.save("tokens.npy", planted[0][:, None] + shift)
        assert main(["fit", "tokens.npy", *SIZES, "--max-steps", "20", "--runs", "2", "--out", "model"]) == 0
        assert [run.mean_.mean() for run in runs_in(Path("model"))] == pytest.approx([shift] * 3, abs=5)


def test_a_killed_command_keeps_its_finished_runs(store, tmp_path, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")  # so that the third run starts when another has finished
    command = [
        sys.executable,
        "-m",
        "asae.cli",
        "fit",
        store.folder,
        *SIZES,
        "--max-steps",
        "900",
        "--runs",
        "3",
        "--out",
    ]
    subprocess.run([*command, tmp_path / "whole"], check=True)
    process = subprocess.Popen([*command, tmp_path / "killed"])
    while not list(tmp_path.glob("killed/checkpoints/run-*/model.json")):
        assert process.poll() is None
        time.sleep(0.01)
    for member in (psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)):
        member.kill()
    process.wait()
    resumed = subprocess.run([*command, tmp_path / "killed"], check=True, capture_output=True, text=True)
    assert re.search("Resuming: [12] of 3", resumed.stderr)
    for whole, again in zip(runs_in(tmp_path / "whole"), runs_in(tmp_path / "killed"), strict=True):
        np.testing.assert_array_equal(whole.components_, again.components_)
    assert not (tmp_path / "killed/checkpoints").exists()


def test_under_torchrun_the_ranks_share_each_run(store, tmp_path, two_ranks):
    flags = ["--max-steps", "20", "--runs", "2", "--out", tmp_path]
    subprocess.run([*two_ranks, "-m", "asae.cli", "fit", store.folder, *SIZES, *flags], check=True, timeout=300)
    assert [run.random_state for run in runs_in(tmp_path)] == [0, 1, 2]
    assert "Came back" in (tmp_path / "report.txt").read_text()


def test_a_concept_that_one_run_divides_is_marked_as_split():
    """Runs with given atoms, whose encoders are those atoms. The first has concept 0 twice, a little turned."""
    X = np.random.default_rng(0).standard_normal((4000, 6))

    def run(atoms, seed):
        model = asae.SAE(4, top_k=4, max_steps=0, random_state=seed).fit(X)
        model.components_ = model.encoder_weight_ = np.array(atoms, np.float32)
        model.encoder_bias_ = np.zeros(4, np.float32)
        return model

    e = np.eye(6)
    runs = [run([e[0] + 0.3 * e[5], e[0] - 0.5 * e[5], e[1], e[2]], 0), run([e[3], e[1], e[0], e[4]], 1)]
    by_atoms = asae.reproducibility(runs, details=True)
    np.testing.assert_allclose(by_atoms["score"], [1.09**-0.5, 0, 1, 0], atol=1e-5)
    np.testing.assert_allclose(by_atoms["best_match"], [1.09**-0.5, 1.25**-0.5, 1, 0], atol=1e-5)
    by_codes = asae.reproducibility(runs, X, details=True)
    alike = np.corrcoef(runs[0].transform(X).toarray()[:, 1], runs[1].transform(X).toarray()[:, 2])[0, 1]
    assert by_codes.loc[1, "best_match"] == pytest.approx(alike, abs=1e-5)
    np.testing.assert_array_equal(by_codes["score"], asae.reproducibility(runs, X))
    assert list(by_atoms["split"]) == list(by_codes["split"]) == [True, True, False, False]
    assert list(asae.reproducibility(runs[::-1], X, details=True)["split"]) == [False, False, True, False]
