"""Exports, read by each format's formulas, and under `make test-exports` by the real libraries."""

import json
import os
import re
import subprocess

import numpy as np
import pytest
import torch
from conftest import ROOT
from safetensors.numpy import load_file

import asae
from asae.cli import main

ACTIVATIONS = ("topk", "batchtopk", "jumprelu", "relu")
PEER_PYTHON = os.environ.get("ASAE_PEER_PYTHON")
# Follows the manual's own example, which loads both exports from the working folder.
PEER_SCRIPT = """
import os, sys, numpy as np, torch
for folder in sys.argv[2:]:
    os.chdir(folder)
    exec(sys.argv[1])
    raw = torch.tensor(np.load("../raw.npy"))
    with torch.no_grad():
        _, codes, rebuilt = overcomplete_sae(raw)
        np.savez("overcomplete.npz", codes=codes[:, :-1], rebuilt=rebuilt)
        np.savez("saelens.npz", codes=lens_sae.encode(raw), rebuilt=lens_sae(raw))
    adam, errors = torch.optim.Adam(overcomplete_sae.train().parameters(), 3e-4), []
    for _ in range(50):
        adam.zero_grad()
        (error := (overcomplete_sae(raw)[2] - raw).square().mean() / raw.var(dim=0).mean()).backward()
        adam.step()
        errors.append(error.item())
    np.save("errors.npy", errors)
"""


@pytest.fixture(scope="module")
def exports(planted, tmp_path_factory):
    folder, raw = tmp_path_factory.mktemp("exports"), planted[0] * np.geomspace(0.1, 30, 48, dtype=np.float32) + 2
    np.save(folder / "raw.npy", raw[:300])
    for activation in ACTIVATIONS:
        model = asae.ArchetypalSAE(40, top_k=3, activation=activation, max_steps=60, random_state=0).fit(raw)
        model.save(folder / activation / "model")
        for name in ("saelens", "overcomplete"):
            out = folder / activation / f"for-{name}"
            assert main(["export", str(folder / activation / "model"), "--format", name, "--out", str(out)]) == 0
    return folder


def assert_ours(folder, codes, rebuilt):
    model = asae.load(folder / "model")
    ours = model.transform(np.load(folder / "../raw.npy")).toarray()
    np.testing.assert_array_equal(codes > 0, ours > 0)
    np.testing.assert_allclose(codes, ours * np.linalg.norm(model.components_, axis=1), atol=1e-3)
    np.testing.assert_allclose((rebuilt - model.inverse_transform(ours)) / model.scale_, 0, atol=1e-3)


def kept(scores, top_k, threshold):
    is_top = True if top_k is None else scores >= np.sort(scores, axis=1)[:, -top_k, None]
    return scores * (is_top & (scores > threshold))


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_by_the_formats_formulas(exports, activation):
    folder, raw = exports / activation, np.load(exports / "raw.npy")
    config, w = json.loads((folder / "for-saelens/cfg.json").read_bytes()), load_file(next(folder.glob("for-s*/*.s*")))
    codes = kept((raw - w["b_dec"]) @ w["W_enc"] + w["b_enc"], config.get("k"), w.get("threshold", 0))
    assert_ours(folder, codes, codes @ w["W_dec"] + w["b_dec"])

    config = json.loads((folder / "for-overcomplete/config.json").read_bytes())["arguments"]
    w = load_file(folder / "for-overcomplete/state_dict.safetensors")
    scores = raw @ w["encoder.final_block.0.weight"].T + w["encoder.final_block.0.bias"]
    codes = kept(scores, config.get("top_k"), np.exp(w.get("thresholds", -np.inf)))
    assert_ours(folder, codes[:, :-1], codes @ w["dictionary._weights"])


@pytest.mark.skipif(PEER_PYTHON is None, reason="`make test-exports` installs the other libraries")
def test_in_the_real_libraries(exports):
    example = re.search(r"```python peer\n(.*?)```", (ROOT / "docs/usage.md").read_text(), re.S)[1]
    folders = [exports / activation for activation in ACTIVATIONS]
    subprocess.run([PEER_PYTHON, "-c", PEER_SCRIPT, example, *folders], check=True)
    for folder in folders:
        for name in ("saelens", "overcomplete"):
            assert_ours(folder, **np.load(folder / f"{name}.npz"))
        errors = np.load(folder / "errors.npy")
        assert errors[-1] < errors[0] > errors.max() - 0.02


@pytest.mark.parametrize("activation", ["topk", "relu"])
def test_an_overcomplete_export_trains_on(exports, activation):
    folder, raw = exports / activation / "for-overcomplete", torch.tensor(np.load(exports / "raw.npy"))
    top_k = json.loads((folder / "config.json").read_bytes())["arguments"].get("top_k", 41)
    tensors = load_file(folder / "state_dict.safetensors")
    names = ("encoder.final_block.0.weight", "encoder.final_block.0.bias", "dictionary._weights")
    weight, bias, atoms = trained = [torch.tensor(tensors[name], requires_grad=True) for name in names]
    adam, errors = torch.optim.Adam(trained, 3e-4), []
    for _ in range(50):
        adam.zero_grad()
        values, places = (raw @ weight.T + bias).relu().topk(top_k)
        error = ((values[..., None] * atoms[places]).sum(dim=1) - raw).square().mean() / raw.var(dim=0).mean()
        error.backward()
        adam.step()
        errors.append(error.item())
    assert errors[-1] < errors[0] > max(errors) - 0.02


@pytest.mark.parametrize("name", ["saelens", "overcomplete"])
def test_refusals(exports, planted, tmp_path, capsys, name):
    asae.ConvexNMF(4, max_steps=2).fit(planted[0]).save(tmp_path / "nmf")
    assert main(["export", str(tmp_path / "nmf"), "--format", name, "--out", str(tmp_path / "new")]) == 1
    assert f"{name} format cannot express ConvexNMF" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
    assert main(["export", str(exports / "topk/model"), "--format", name, "--out", str(tmp_path / "nmf")]) == 1
    assert "already holds other files" in capsys.readouterr().err
