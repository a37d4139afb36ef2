"""Real processes, really killed or out of disk; and two real ranks."""

import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from conftest import write_pictures

import asae
from asae import cli
from asae.activations import extraction
from asae.runtime import kernels, tensor_files

# The command itself, with small shards and a checkpoint at every chance, so that a short run can be cut anywhere.
EAGER = """
import sys
from asae import cli
from asae.activations import extraction
from asae.runtime import kernels, tensor_files
kernels._BLOCK_ELEMENTS['cpu'] = 1  # small chunks, so that every rank has some
extraction.MIN_SHARD_IMAGES = 8
tensor_files.CHECKPOINT_SECONDS = 0
sys.exit(cli.main())
"""
FIT = ["--n-components", "32", "--top-k", "3", "--n-centroids", "128", "--batch-size", "128"]


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(extraction, "MIN_SHARD_IMAGES", 8)
    monkeypatch.setitem(kernels._BLOCK_ELEMENTS, "cpu", 1)
    monkeypatch.setattr(tensor_files, "CHECKPOINT_SECONDS", 0)


@pytest.fixture
def array_file(planted, tmp_path):
    np.save(tmp_path / "tokens.npy", planted[0].reshape(-1, 10, 48))
    return str(tmp_path / "tokens.npy")


def kill_once(arguments, condition):
    with subprocess.Popen([sys.executable, "-c", EAGER, *arguments]) as process:
        while not condition():
            assert process.poll() is None, "the command ended before it could be killed"
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL


def contents(folder, pattern):
    return {file.name: file.read_bytes() for file in folder.glob(pattern)}


def test_killed_extraction_resumes_to_the_same_bytes(tiny_vit, tmp_path):
    command = [
        "extract",
        str(write_pictures(tmp_path / "in", 400)),
        "--backbone",
        tiny_vit,
        "--image-size",
        "32",
        "--out",
    ]
    cut = tmp_path / "cut"
    kill_once([*command, str(cut)], lambda: any(cut.glob("shard-0003*.json")))
    with pytest.raises(ValueError, match="not a finished"):
        asae.ActivationStore(cut)
    finished = {file: file.stat().st_mtime_ns for file in cut.glob("shard-000[0-3]*")}
    assert cli.main([*command, str(cut)]) == cli.main([*command, str(tmp_path / "whole")]) == 0
    assert contents(cut, "*") == contents(tmp_path / "whole", "*")
    assert finished == {file: file.stat().st_mtime_ns for file in finished}


@pytest.mark.parametrize(
    ("activation", "phase", "spoil"),
    [
        ("topk", "priming", False),
        ("topk", "training", False),
        ("jumprelu", "training", False),
        ("topk", "training", True),
    ],
)
def test_killed_training_resumes_to_the_same_bytes(array_file, tmp_path, activation, phase, spoil, capfd):
    command = ["fit", array_file, *FIT, "--activation", activation, "--max-steps", "900", "--out"]
    cut = tmp_path / "cut"
    kill_once([*command, str(cut)], lambda: any(cut.glob(f"checkpoints/{phase}-*.safetensors")))
    if spoil:
        for checkpoint in cut.glob("checkpoints/*.safetensors"):
            checkpoint.write_bytes(checkpoint.read_bytes()[:-64] + b"\x01" * 64)
    assert cli.main([*command, str(cut)]) == 0
    assert ("damaged" if spoil else f"Resuming {phase} at step") in capfd.readouterr().err
    assert cli.main([*command, str(tmp_path / "whole")]) == 0
    assert contents(cut, "model*") == contents(tmp_path / "whole", "model*")


def test_checkpoints_of_other_data_are_not_used(planted, tmp_path):
    X, model = planted[0], asae.ArchetypalSAE(16, max_steps=10, random_state=0)
    model.fit(X[:500], checkpoint=tmp_path)
    after_other = model.fit(X[500:1000], checkpoint=tmp_path).components_
    np.testing.assert_array_equal(after_other, model.fit(X[500:1000]).components_)


def test_full_disk_is_one_message_and_keeps_the_earlier_model(array_file, tmp_path):
    command = ["fit", array_file, *FIT, "--max-steps", "20", "--out", str(tmp_path / "model")]
    assert cli.main(command) == 0
    before = asae.load(tmp_path / "model").components_
    result = subprocess.run(
        [sys.executable, "-B", "-m", "asae.cli", *command, "--seed", "1"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
    )
    assert result.returncode == 1
    assert "No disk space left" in result.stderr
    assert "Traceback" not in result.stderr
    np.testing.assert_array_equal(asae.load(tmp_path / "model").components_, before)
    assert not list(tmp_path.rglob("*.partial"))


def test_two_ranks_match_one(tiny_vit, tmp_path, two_ranks):
    command = ["fit", str(write_pictures(tmp_path / "in", 200)), "--backbone", tiny_vit, "--image-size", "32"]
    command += [*FIT, "--precision", "float32", "--max-steps", "40", "--out"]
    each_rank = ["--no-python", sys.executable, "-c", EAGER, *command, str(tmp_path / "two")]
    subprocess.run([*two_ranks, *each_rank], check=True, timeout=300)
    assert cli.main([*command, str(tmp_path / "one")]) == 0
    stores = [asae.ActivationStore(tmp_path / run / "activations") for run in ("one", "two")]
    one, two = (asae.load(tmp_path / run) for run in ("one", "two"))
    assert stores[0].paths == stores[1].paths
    np.testing.assert_allclose(*(next(store.chunks()) for store in stores), atol=1e-4)
    np.testing.assert_allclose(one.centroids_, two.centroids_, atol=1e-3)
    np.testing.assert_allclose(one.loss_curve_, two.loss_curve_, rtol=1e-2)
    assert asae.reproducibility([one, two]).mean() > 0.995
