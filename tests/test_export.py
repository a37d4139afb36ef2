"""Exports, read by each format's formulas, and under `make test-exports` by the real libraries."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from conftest import ROOT
from safetensors.numpy import load_file, save_file

import asae
from asae.cli import main
from asae.errors import InputError
from asae.uses.export import export_model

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
# SAELens before version 6: a config, and the tensors of ones that go with it.
OLDER_FORMS = [
    ({"architecture": "standard", "activation_fn": "topk", "activation_fn_kwargs": {"k": 4}}, []),
    ({"activation_fn_str": "topk", "activation_fn_kwargs": {"k": 4}}, []),
    ({"activation_fn_str": "relu", "apply_b_dec_to_input": False}, []),
    ({"finetuning_scaling_factor": False}, ["scaling_factor"]),
    ({"normalize_activations": "expected_average_only_in"}, []),
    ({"normalize_activations": True}, []),
    ({"architecture": "jumprelu", "activation_fn_str": "relu"}, ["threshold"]),
]
# Models of the other libraries' own making, with their codes and reconstructions.
THEIR_SCRIPT = """
import json, pathlib, sys, numpy as np, overcomplete.sae, sae_lens, torch
from safetensors.torch import save_file
torch.manual_seed(0)
raw, sizes = torch.randn(50, 12) + 1, {"d_in": 12, "d_sae": 30}

def shaken(model):
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.rand_like(parameter) - 0.1
    return model

for name, (kind, settings) in enumerate([
    ("Standard", {}), ("Standard", {"apply_b_dec_to_input": False}), ("JumpReLU", {}),
    ("TopK", {"k": 4}), ("TopK", {"k": 4, "rescale_acts_by_decoder_norm": True}),
]):
    model = shaken(getattr(sae_lens, f"{kind}SAE")(getattr(sae_lens, f"{kind}SAEConfig")(**sizes, **settings)))
    model.save_model(f"lens{name}")
    np.savez(f"lens{name}/seen.npz", raw=raw, codes=model.encode(raw).detach(), rebuilt=model(raw).detach())
for name, (config, more) in enumerate(json.loads(sys.argv[1])):
    pathlib.Path(folder := f"older{name}").mkdir()
    shapes = {"W_enc": (12, 30), "W_dec": (30, 12), "b_enc": (30,), "b_dec": (12,)}
    tensors = {key: torch.randn(shape) for key, shape in shapes.items()} | {key: torch.ones(30) for key in more}
    save_file(tensors, f"{folder}/sae_weights.safetensors")
    pathlib.Path(folder, "cfg.json").write_text(json.dumps(sizes | {"dtype": "float32", "hook_name": "x"} | config))
    model = sae_lens.SAE.load_from_disk(folder)
    np.savez(f"{folder}/seen.npz", raw=raw, codes=model.encode(raw).detach(), rebuilt=model(raw).detach())
for kind, settings in {"SAE": {}, "TopKSAE": {}, "JumpSAE": {}, "RATopKSAE": {"top_k": 5, "delta": 0.2}}.items():
    arguments, points = {"input_shape": 12, "nb_concepts": 30} | settings, {"points": raw} if "RA" in kind else {}
    model = shaken(getattr(overcomplete.sae, kind)(**arguments, **points))
    pathlib.Path(kind).mkdir()
    pathlib.Path(kind, "config.json").write_text(json.dumps({"class": kind, "arguments": arguments}))
    save_file(model.state_dict(), f"{kind}/state_dict.safetensors")
    np.savez(f"{kind}/seen.npz", raw=raw, codes=model(raw)[1].detach(), rebuilt=model(raw)[2].detach())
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
    assert_ours(folder, codes[:, :-1], codes @ w["dictionary._weights"] * np.exp(w["dictionary.multiplier"]))


@pytest.mark.parametrize("times", [30, 1000, 100_000])
def test_an_overcomplete_export_keeps_the_mean_on_a_very_long_token(exports, times):
    model, folder = asae.load(exports / "topk/model"), exports / "topk/for-overcomplete"
    raw, w = (np.load(exports / "raw.npy") - model.mean_) * times + model.mean_, load_file(next(folder.glob("*.s*")))
    codes = kept(raw @ w["encoder.final_block.0.weight"].T + w["encoder.final_block.0.bias"], 4, 0)
    assert (codes[:, -1] > 0).all()
    rebuilt, ours = codes @ w["dictionary._weights"] * np.exp(w["dictionary.multiplier"]), model.transform(raw)
    np.testing.assert_allclose((rebuilt - model.inverse_transform(ours)) / model.scale_, 0, atol=2e-5 * times)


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


@pytest.mark.skipif(PEER_PYTHON is None, reason="`make test-exports` installs the other libraries")
def test_models_of_the_real_libraries_open_with_their_own_codes(tmp_path):
    command = [Path(PEER_PYTHON).absolute(), "-c", THEIR_SCRIPT, json.dumps(OLDER_FORMS)]
    subprocess.run(command, check=True, cwd=tmp_path)
    folders = list(tmp_path.iterdir())
    assert len(folders) == 9 + len(OLDER_FORMS)
    for folder in folders:
        seen, model = np.load(folder / "seen.npz"), asae.load(folder)
        codes = model.transform(seen["raw"])
        np.testing.assert_allclose(codes.toarray(), seen["codes"], atol=1e-4, err_msg=folder.name)
        np.testing.assert_allclose(model.inverse_transform(codes), seen["rebuilt"], atol=1e-4, err_msg=folder.name)


@pytest.mark.parametrize("name", ["saelens", "overcomplete"])
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_an_export_opens_again_and_can_be_saved(exports, activation, name, tmp_path):
    raw, original = np.load(exports / "raw.npy"), asae.load(exports / activation / "model")
    asae.load(exports / activation / f"for-{name}").save(tmp_path)
    model = asae.load(tmp_path)
    assert_ours(
        exports / activation, model.transform(raw).toarray(), model.to_module()(torch.tensor(raw)).detach().numpy()
    )
    assert model.score(raw) == pytest.approx(original.score(raw), abs=1e-4)
    np.testing.assert_allclose(asae.reproducibility([original, model]), 1, atol=1e-4)


@pytest.mark.parametrize("name", ["saelens", "overcomplete"])
def test_an_export_explains_and_steers_as_its_model_does(store, pictures, tiny_vit, tmp_path, name):
    model, picture = asae.SAE(16, top_k=3, max_steps=30, random_state=0).fit(store), next(pictures.rglob("*.png"))
    export_model(model, name, tmp_path)
    both, outputs = (model, asae.load(tmp_path)), []
    np.testing.assert_allclose(*(asae.explain(one, picture).shares for one in both), atol=1e-4)
    network = timm.create_model(f"local-dir:{tiny_vit}", pretrained=True).eval()
    for one in both:
        with asae.steer(one, network.norm, dict.fromkeys(range(8), 0.0)):
            outputs.append(network.forward_features(torch.ones(1, 3, 32, 32)))
    torch.testing.assert_close(*outputs, atol=1e-4, rtol=1e-4)
    assert (outputs[0] - network.forward_features(torch.ones(1, 3, 32, 32))).abs().max() > 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"architecture": "gated"}, "architecture is 'gated'"),
        ({"normalize_activations": "layer_norm"}, "normalize_activations is 'layer_norm'"),
        ({"architecture": "standard"}, "no use for, such as threshold"),
        ({"architecture": "topk"}, "is missing"),
        ({"activation_fn": "tanh-relu"}, "activation_fn is 'tanh-relu'"),
    ],
)
def test_a_folder_that_would_be_misread_is_refused(exports, tmp_path, change, message):
    folder = shutil.copytree(exports / "jumprelu/for-saelens", tmp_path / "theirs")
    (folder / "cfg.json").write_text(json.dumps(json.loads((folder / "cfg.json").read_bytes()) | change))
    with pytest.raises(InputError, match=message):
        asae.load(folder)


# SAELens itself overlooks a k that stands outside the function's arguments.
@pytest.mark.parametrize(("config", "ones"), [*OLDER_FORMS, ({"activation_fn": "topk", "k": 4}, [])])
def test_older_saelens_folders_by_their_formulas(tmp_path, config, ones):
    rng, shapes = np.random.default_rng(0), {"W_enc": (12, 30), "W_dec": (30, 12), "b_enc": 30, "b_dec": 12}
    w = {key: rng.standard_normal(shape, np.float32) for key, shape in shapes.items()}
    save_file(w | {key: np.ones(30, np.float32) for key in ones}, tmp_path / "sae_weights.safetensors")
    (tmp_path / "cfg.json").write_text(json.dumps({"d_in": 12, "d_sae": 30} | config))
    raw = rng.standard_normal((50, 12), np.float32)
    scores = (raw - w["b_dec"] * config.get("apply_b_dec_to_input", True)) @ w["W_enc"] + w["b_enc"]
    codes = kept(scores, 4 if "topk" in config.values() else None, "threshold" in ones)
    np.testing.assert_allclose(asae.load(tmp_path).transform(raw).toarray(), codes, atol=1e-4)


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
        rebuilt = (values[..., None] * atoms[places]).sum(dim=1) * np.exp(tensors["dictionary.multiplier"])
        error = (rebuilt - raw).square().mean() / raw.var(dim=0).mean()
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
