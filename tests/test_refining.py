"""The encoder that corrects its own codes."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import asae
from asae import cli
from asae.dictionaries.atoms import FreeDictionary
from asae.dictionaries.refining import RefiningCoder
from asae.dictionaries.trainer import Trainer
from asae.runtime.tensor_files import Checkpoint

SMALL = {"n_components": 32, "top_k": 3, "batch_size": 256, "max_steps": 40, "random_state": 0}
both_kinds = pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE])


def by_the_formula(x, units, weights, biases, top_k):
    codes = torch.zeros(len(x), len(units))
    for weight, bias in zip(weights, biases, strict=True):
        scores = codes + (x - codes @ units) @ weight.T + bias
        codes = scores.relu() * (scores >= scores.topk(top_k).values[:, -1:])
    return codes


@given(st.integers(1, 3), st.integers(1, 10), st.sampled_from([0.0, 0.3]), st.integers(0, 99))
def test_gradients_equal_autograds(refinements, top_k, ridge, seed):
    torch.manual_seed(seed)
    x, dictionary = torch.randn(20, 6), FreeDictionary(torch.randn(10, 6))
    coder = RefiningCoder(dictionary.atoms(), top_k, 0.0, torch.float32, refinements, ridge=ridge)
    parts = {name: getattr(coder, name).value for name in ("weight", "bias", "refiner_weight", "refiner_bias")}
    for part in parts.values():
        part.normal_(std=0.3)
    found = Trainer(coder, dictionary, 1).gradients(x, len(x))

    leaves = {name: part.clone().requires_grad_() for name, part in (parts | {"atoms": dictionary.atoms()}).items()}
    units = F.normalize(leaves["atoms"])
    weights, biases = ([leaves[name], *leaves[f"refiner_{name}"]] for name in ("weight", "bias"))
    codes = by_the_formula(x, units, weights, biases, top_k)
    (0.5 * (codes @ units - x).square().sum() + 0.5 * ridge * codes.square().sum()).backward()
    for name, leaf in leaves.items():
        torch.testing.assert_close(found[name], leaf.grad, rtol=1e-3, atol=1e-3)


@both_kinds
def test_transform_and_the_module_follow_the_formula_after_saving(kind, planted, tmp_path):
    X = planted[0][:300]
    kind(**SMALL, refinements=2).fit(planted[0]).save(tmp_path)
    model = asae.load(tmp_path)
    atoms, x = torch.tensor(model.components_), model.standardise(torch.tensor(X))
    weights = torch.tensor(np.stack([model.encoder_weight_, *model.refiner_weight_]))
    biases = torch.tensor(np.stack([model.encoder_bias_, *model.refiner_bias_]))
    assert len(weights) == 3
    expected = by_the_formula(x, F.normalize(atoms), weights, biases, 3) / atoms.norm(dim=1)
    np.testing.assert_allclose(model.transform(X).toarray(), expected, atol=1e-4)
    np.testing.assert_allclose(model.to_module().encode(torch.tensor(X)).detach(), expected, atol=1e-4)


@both_kinds
def test_refinements_reconstruct_unseen_tokens_better(kind):
    rng = np.random.default_rng(0)
    X = (rng.exponential(size=(12_000, 48)) * (rng.random((12_000, 48)) < 0.1)) @ rng.standard_normal((48, 16))
    sizes = SMALL | {"n_components": 48, "top_k": 5, "max_steps": 400}
    plain, refined = (kind(**sizes, refinements=count).fit(X[2000:]).score(X[:2000]) for count in (0, 2))
    assert 1 - refined < 0.8 * (1 - plain)


def test_refinements_still_help_with_many_active_codes():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(4000, 128)) * np.arange(1, 129) ** -0.8) @ np.linalg.qr(rng.normal(size=(128, 128)))[0]
    sizes = {"n_components": 512, "top_k": 128, "max_steps": 200, "batch_size": 128, "random_state": 0}
    plain, refined = (asae.SAE(**sizes, refinements=count).fit(X).score(X) for count in (0, 2))
    assert 1 - refined < 0.5 * (1 - plain)


def test_steering_removes_the_refined_code(planted):
    model, layer = asae.SAE(**SMALL, refinements=2).fit(planted[0]), torch.nn.Identity()
    X = planted[0][:200]
    codes = model.transform(X).toarray()
    concept = int(codes.sum(axis=0).argmax())
    with asae.steer(model, layer, {concept: 0}):
        steered = layer(torch.tensor(X))
    removed = np.outer(codes[:, concept], model.components_[concept] * model.scale_)
    np.testing.assert_allclose(steered, X - removed, atol=1e-4)


def test_explain_shows_the_refined_codes(store, pictures):
    model = asae.SAE(**SMALL, refinements=2).fit(store)
    maps, codes = asae.explain(model, pictures / store.paths[0]).maps, model.transform(store.subset([0])).toarray()
    np.testing.assert_allclose(np.sort(maps, axis=None)[-20:], np.sort(codes, axis=None)[-20:], rtol=0.02)


def test_a_stopped_fit_resumes_to_the_same_bytes(planted, tmp_path, monkeypatch):
    model, step, taken = asae.SAE(**SMALL, refinements=2), Trainer.step, []
    unbroken = model.fit(planted[0]).refiner_weight_

    def stop_once(*arguments):
        taken.append(None)
        if len(taken) == 20:
            raise KeyboardInterrupt
        step(*arguments)

    monkeypatch.setattr(Trainer, "step", stop_once)
    monkeypatch.setattr(Checkpoint, "save_if_due", lambda self, state: self.save(state()))
    with pytest.raises(KeyboardInterrupt):
        model.fit(planted[0], checkpoint=tmp_path)
    np.testing.assert_array_equal(model.fit(planted[0], checkpoint=tmp_path).refiner_weight_, unbroken)
    assert len(taken) == SMALL["max_steps"] + 1


def test_a_refit_without_refinements_forgets_them(planted):
    model = asae.SAE(**SMALL, refinements=1).fit(planted[0]).set_params(refinements=0).fit(planted[0])
    assert (model.transform(planted[0]) != asae.SAE(**SMALL).fit(planted[0]).transform(planted[0])).nnz == 0


@pytest.mark.parametrize(
    "settings", [{"activation": "batchtopk"}, {"recipe": "paper"}, {"refinements": -1}, {"refinements": 1000}]
)
def test_what_cannot_be_refined_is_refused_by_name(settings, planted):
    with pytest.raises(ValueError, match="refinements"):
        asae.SAE(**SMALL | {"refinements": 1} | settings).fit(planted[0])


@pytest.mark.parametrize("format_name", ["saelens", "overcomplete"])
def test_the_command_fits_one_and_export_refuses_it_by_name(format_name, planted, tmp_path, capfd):
    np.save(tmp_path / "tokens.npy", planted[0][:, None])
    model, out = tmp_path / "model", tmp_path / "exported"
    fit = ["fit", str(tmp_path / "tokens.npy"), "--max-steps", "4", "--refinements", "2", "--out", str(model)]
    assert cli.main(fit) == 0
    assert len(asae.load(model).refiner_weight_) == 2
    assert cli.main(["export", str(model), "--format", format_name, "--out", str(out)]) != 0
    assert "cannot express refinements" in capfd.readouterr().err
    assert not out.exists()
