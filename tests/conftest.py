import json
import os
import re
import shutil
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from hypothesis import settings
from PIL import Image

import asae

# Many tests compare bytes, which only a CPU repeats. Commands that they start inherit this.
os.environ["ASAE_DEVICE"] = "cpu"
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
ROOT = Path(__file__).parents[1]
SMOKE = (ROOT / "profiles/smoke.yaml").read_text()


def write_pictures(folder, count, size=(48, 40)):
    """Smooth random pictures, in two class folders."""
    rng = np.random.default_rng(0)
    for index in range(count):
        path = folder / ("cats", "dogs")[index % 2] / f"{index:04d}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(0, 256, (5, 6, 3), dtype=np.uint8)).resize(size).save(path)
    return folder


def add_example_method(study):
    """As docs/your-own-method.md says to."""
    page = (ROOT / "docs/your-own-method.md").read_text()
    (study / "mine.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    with (study / "profiles/smoke.yaml").open("a") as profile:
        profile.write(re.search(r"```yaml\n(methods:\n  Tied:.*\n)", page)[1])


def install_wheel(folder):
    """Returns the folder to put on PYTHONPATH."""
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, capture_output=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    return folder / "site"


def save_timm(folder, architecture, **arguments):
    """A randomly initialised timm model, saved as a user's own would be."""
    torch.manual_seed(0)
    model = timm.create_model(architecture, **arguments).eval()
    timm.models._hub.save_for_hf(model, folder, model_args=arguments or None, safe_serialization=True)
    return model


@pytest.fixture
def two_ranks(monkeypatch):
    """The start of a command that runs two gloo ranks on loopback."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run"]
    return [*torchrun, "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]


@pytest.fixture(scope="session")
def tiny_vit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny-vit")
    sizes = {"img_size": 32, "patch_size": 8, "embed_dim": 24, "depth": 2, "num_classes": 5}
    save_timm(folder, "vit_tiny_patch16_224", reg_tokens=2, **sizes)
    return str(folder)


@pytest.fixture(scope="session")
def tiny_judge(tmp_path_factory):
    """A randomly initialised CLIP that reads letters."""
    import transformers

    folder, letters = tmp_path_factory.mktemp("tiny-judge"), "abcdefghijklmnopqrstuvwxyz"
    words = ["<|startoftext|>", "<|endoftext|>", *letters, *(f"{letter}</w>" for letter in letters), "?"]
    vocabulary = {word: index for index, word in enumerate(words)}
    tokenizer = transformers.CLIPTokenizer(vocab=vocabulary, merges=[], unk_token="?", model_max_length=48)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    text = sizes | {"vocab_size": len(words), "bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 1}
    torch.manual_seed(0)
    transformers.CLIPModel(transformers.CLIPConfig(text_config=text, vision_config=sizes)).save_pretrained(folder)
    transformers.CLIPProcessor(transformers.CLIPImageProcessor(), tokenizer).save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="session")
def pictures(tmp_path_factory):
    return write_pictures(tmp_path_factory.mktemp("pictures"), 24)


@pytest.fixture
def own_pictures(pictures, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(pictures, tmp_path / "pictures")


@pytest.fixture(scope="session")
def store(pictures, tiny_vit, tmp_path_factory):
    return asae.extract(pictures, tiny_vit, out=tmp_path_factory.mktemp("store"), image_size=32, precision="float32")


@pytest.fixture(scope="session")
def planted():
    """(X, atoms): each row is a positive mix of 3 of 32 unit atoms, with a little noise."""
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((32, 48))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    chosen = rng.random((6000, 32)).argsort(axis=1) < 3
    X = (chosen * rng.uniform(1, 2, chosen.shape)) @ atoms + 0.02 * rng.standard_normal((6000, 48))
    return X.astype(np.float32), atoms


@pytest.fixture
def study(tmp_path, monkeypatch):
    from asae.study.scaffold import create_study  # the GPU checks run without the study's libraries

    create_study(tmp_path / "study", "smoke")
    monkeypatch.chdir(tmp_path / "study" / "notebooks")
    return tmp_path / "study"


@pytest.fixture
def lab(study, pictures, tiny_vit):
    """As after the first two stages, with four images held out."""
    from asae.study import Lab, Study

    profile = SMOKE.replace("timm/resnet18.a1_in1k", tiny_vit).replace("image_size: 192", "image_size: 32")
    (study / "profiles/smoke.yaml").write_text(profile)
    lab = Lab(Study())
    store = asae.extract(pictures, out=study / "data/smoke/activations" / lab.study.lead, **lab.options(lab.study.lead))
    (study / "data/smoke/images.json").write_text(json.dumps({"folder": str(pictures), "held_out": store.paths[:4]}))
    return lab


def row_of(lab, method, **changes):
    """Table 1's row for any method."""
    return lab.grids._rows(lab.study.lead, [method], lab.params.sae, 2)[0] | changes


def measured(lab, *rows, measures=("r2", "l0", "stability")):
    """As a notebook fits and scores them."""

    def fit(row, run):
        return lab.estimator(row, run).fit(
            lab.train(row["backbone"]), centroids=lab.centroids(row), checkpoint=lab.cache
        )

    def score(row, models):
        return asae.evaluate(models, lab.held_out(row["backbone"]), measures=measures, details=True)

    return lab.measure(rows, fit, score)
