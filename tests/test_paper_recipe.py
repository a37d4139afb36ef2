"""`recipe="paper"`, held to torch's own layers and optimiser, and under `make test-exports` to the authors' library."""

import itertools
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
from conftest import ROOT
from torch import nn

import asae
from asae import cli
from asae.dictionaries import penalised
from asae.dictionaries.paper_recipe import PaperTrainer, librarys_kernel
from asae.dictionaries.trainer import pace
from asae.errors import InputError
from asae.runtime import tensor_files
from asae.uses.export import export_model

STEPS, RATE, DELTA, TOP_K = 50, 0.003, 0.05, 6
SIZES = {"n_components": 40, "top_k": TOP_K, "max_steps": STEPS, "batch_size": 128, "learning_rate": RATE}
PAPER = SIZES | {"recipe": "paper", "precision": "float32", "random_state": 0}
ACTIVATIONS = ("topk", "relu", "jumprelu")
NORMS = {"none": nn.Identity, "batch": nn.BatchNorm1d, "layer": nn.LayerNorm}
PEER_PYTHON = os.environ.get("ASAE_PEER_PYTHON")
PEER_SCRIPT = """
import sys, numpy as np, torch
from overcomplete import sae
from overcomplete.sae.jump_sae import heaviside
for file in sys.argv[1:]:
    case = torch.load(file)
    (k, d), steering = case["encoder"]["0.weight"].shape, iter(case["steering"])
    encoder = sae.MLPEncoder(d, k, nb_blocks=0, norm_layer=getattr(torch.nn, case["norm"]))
    encoder.final_block.load_state_dict(case["encoder"], strict=False)
    if case["activation"] == "jumprelu":
        model = sae.JumpSAE(d, k, "silverman", 0.01, encoder)
        model.thresholds.data = case["log_threshold"]
    else:
        model = sae.SAE(d, k, encoder) if case["activation"] == "relu" else sae.TopKSAE(d, k, case["top_k"], encoder)
    if "centroids" in case:
        model.dictionary = sae.RelaxedArchetypalDictionary(d, k, case["centroids"], case["delta"])
        model.dictionary.multiplier.data += case["log_multiplier"]
    else:
        model.dictionary._weights.data = case["atoms"]
    offset = getattr(model, "thresholds", [*encoder.parameters()][-1])
    losses, shifts = [], []

    def loss(x, rebuilt, scores, codes, _):
        penalty, shift = next(steering, (0, 0))
        shifts.append(shift)
        losses.append((error := (x - rebuilt).square().mean()).item())
        if case["activation"] == "jumprelu":
            codes = heaviside(scores.relu(), model.thresholds.exp(), model.kernel_fn, model.bandwidth)
        return error + 2 * penalty / d * codes.sum(dim=1).mean()

    adam = torch.optim.Adam(model.parameters(), 1.0)
    adam.register_step_post_hook(lambda *_: offset.data.add_(shifts[-1]))
    rates = torch.optim.lr_scheduler.LambdaLR(adam, [*case["rates"], 0].__getitem__)
    sae.train_sae(model, case["batches"], loss, adam, rates, 1)
    model.eval()
    with torch.no_grad():
        rebuilt = model(case["batches"][0])[2]
        np.savez(file + ".npz", losses=losses, atoms=model.get_dictionary(), rebuilt=rebuilt)
margins, names = torch.linspace(-0.03, 0.03, 50), ("silverman", "gaussian", "cauchy", "triangular", "rectangle")
torch.save({name: sae.JumpSAE._KERNELS[name](margins, 0.01) for name in names}, file + ".kernels")
"""
both_kinds = pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE])
every_norm = pytest.mark.parametrize("norm", NORMS)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def X(planted):
    return planted[0][:1500] * np.geomspace(0.5, 3, 48, dtype=np.float32) + np.linspace(1, 2, 48, dtype=np.float32)


def recorded_fit(kind, norm, activation, X):
    """The model, and all that another trainer needs to repeat its fit: the start, the batches and the steering."""
    hull = {"delta": DELTA, "n_centroids": 60, "log_multiplier": -1} if kind is asae.ArchetypalSAE else {}
    case = {"batches": [], "steering": [], "norm": NORMS[norm].__name__, "activation": activation}
    case |= hull | {"top_k": TOP_K, "rates": [RATE * pace(step, STEPS) for step in range(STEPS)]}
    step, steer = PaperTrainer.step, penalised._PenalisedCoder.step

    def record_step(trainer, x, size):
        if not case["batches"]:
            start = {name: value.clone() for name, value in trainer.coder.state_dict().items()}
            names = {"0.weight": "weight.value", "0.bias": "bias.value", "1.bias": "norm.shift.value"}
            case["encoder"] = {theirs: start[ours] for theirs, ours in names.items() if ours in start}
            if norm == "batch":
                case["encoder"] |= dict(zip(("1.running_mean", "1.running_var"), start["norm.running"], strict=True))
            case.update(atoms=trainer.atoms().clone(), log_threshold=start.get("log_threshold.value"))
        case["batches"].append(x.clone())
        step(trainer, x, size)

    def record_steering(coder, gradients, now, size):
        unit = -now * gradients["total"] / gradients["active"] if activation == "relu" else 1
        case["steering"].append((coder.penalty, unit * penalised.l0_excess(gradients["active"], size, TOP_K)))
        steer(coder, gradients, now, size)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PaperTrainer, "step", record_step)
        patch.setattr(penalised._PenalisedCoder, "step", record_steering)
        model = kind(**PAPER | hull, encoder_norm=norm, activation=activation).fit(X)
    return model, case | ({"centroids": torch.tensor(model.centroids_)} if hull else {})


def assert_same_fit(model, case, losses, atoms, rebuilt):
    np.testing.assert_allclose(model.loss_curve_, losses, rtol=1e-5)
    np.testing.assert_allclose(model.components_ * model.code_scale_[:, None], atoms, atol=1e-5)
    assert np.abs(atoms - case["atoms"].numpy()).max() > 0.02
    raw = case["batches"][0].numpy() * model.scale_ + model.mean_
    ours = model.transform(raw) @ model.components_
    # Before a batch norm the bias has no gradient but rounding, which Adam follows and the running mean trails.
    error = np.linalg.norm(ours - rebuilt, axis=1) / np.linalg.norm(rebuilt, axis=1).clip(min=1e-9)
    assert np.quantile(error, 0.9) < (5e-3 if model.encoder_norm == "batch" else 1e-4)


def by_torchs_own_parts(case):
    k, d = case["atoms"].shape
    encoder = nn.Sequential(nn.Linear(d, k), getattr(nn, case["norm"])(k), nn.ReLU())
    encoder.load_state_dict(case["encoder"], strict=False)
    C = case.get("centroids")
    starts = [case["atoms"].clone()] if C is None else [torch.eye(k, len(C)), torch.zeros(k, d), -torch.ones(())]
    parts = [nn.Parameter(start) for start in starts]
    weights, losses = [*encoder.parameters(), *parts], []
    adam = torch.optim.Adam(weights)

    def atoms():
        return parts[0] if C is None else parts[2].exp() * (parts[0] @ C + parts[1])

    def encode(x):
        codes = encoder(x)
        return codes * (codes >= codes.topk(TOP_K).values[:, -1:]) if case["activation"] == "topk" else codes

    for x, rate, (penalty, shift) in zip(
        case["batches"], case["rates"], case["steering"] or [(0, 0)] * STEPS, strict=True
    ):
        adam.zero_grad()
        losses.append(nn.functional.mse_loss((codes := encode(x)) @ atoms(), x))
        (losses[-1] + 2 * penalty / d * codes.sum(dim=1).mean()).backward()
        nn.utils.clip_grad_norm_(weights, 1)
        adam.param_groups[0]["lr"] = rate
        adam.step()
        [*encoder.parameters()][-1].data += shift
        if C is None:
            parts[0].data = nn.functional.normalize(parts[0].data)
        else:
            parts[0].data = nn.functional.normalize(parts[0].data.relu(), p=1)
            parts[1].data = parts[1].data.renorm(2, 0, DELTA)
    encoder.eval()
    return [one.detach().numpy() for one in (torch.stack(losses), atoms(), encode(case["batches"][0]) @ atoms())]


@both_kinds
@every_norm
@pytest.mark.parametrize("activation", ["topk", "relu"])
def test_the_fit_is_that_of_torchs_own_layers_and_optimiser(kind, norm, activation, X):
    model, case = recorded_fit(kind, norm, activation, X)
    assert_same_fit(model, case, *by_torchs_own_parts(case))


@pytest.mark.skipif(PEER_PYTHON is None, reason="`make test-exports` installs the other libraries")
def test_the_fit_is_that_of_the_authors_library(X, tmp_path):
    fits = [recorded_fit(*case, X) for case in itertools.product((asae.SAE, asae.ArchetypalSAE), NORMS, ACTIVATIONS)]
    files = [tmp_path / str(index) for index in range(len(fits))]
    for (_, case), file in zip(fits, files, strict=True):
        torch.save(case, file)
    subprocess.run([Path(PEER_PYTHON).absolute(), "-c", PEER_SCRIPT, *files], check=True)
    for (model, case), file in zip(fits, files, strict=True):
        assert_same_fit(model, case, **np.load(f"{file}.npz"))
    for name, theirs in torch.load(f"{files[-1]}.kernels").items():
        torch.testing.assert_close(librarys_kernel(name, 0.01)(torch.linspace(-3, 3, 50)), theirs, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("delta", [0, 0.05, 30])
def test_the_constraint_is_exact_and_atoms_start_as_the_centroids(delta, X):
    model = asae.ArchetypalSAE(**PAPER, delta=delta, log_multiplier=-2).fit(X)
    assert model.weights_.min() >= 0
    np.testing.assert_allclose(model.weights_.sum(axis=1), 1, atol=1e-5)
    assert np.linalg.norm(model.relaxation_, axis=1).max() <= delta * (1 + 1e-5)
    np.testing.assert_allclose(model.components_, model.weights_ @ model.centroids_ + model.relaxation_, atol=1e-4)
    model.set_params(max_steps=0).fit(X)
    np.testing.assert_allclose(model.components_, model.centroids_[:40], atol=1e-6)
    np.testing.assert_allclose(model.code_scale_, np.exp(-2), rtol=1e-6)


@pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE, asae.SemiNMF, asae.ConvexNMF])
def test_global_standardisation_has_one_mean_and_one_scale(kind, X):
    model = kind(16, top_k=3, max_steps=5, standardisation="global", random_state=0).fit(X)
    np.testing.assert_allclose(model.mean_, X.mean(dtype=float), rtol=1e-5)
    np.testing.assert_allclose(model.scale_, X.std(dtype=float), rtol=1e-5)


def test_the_nmfs_work_with_one_mean_and_one_scale(X):
    sizes = {"n_components": 64, "top_k": 6, "max_steps": 150, "batch_size": 256, "standardisation": "global"}
    semi = asae.SemiNMF(**sizes, random_state=0).fit(X)
    convex = asae.ConvexNMF(**sizes | {"top_k": 40}, random_state=0).fit(X)
    assert semi.score(X) > 0.8
    assert semi.summarise(X)["l0"] == pytest.approx(6, rel=0.15)
    # The hull lies far from the origin, which caps any codes of these atoms.
    x = (X[:100] - convex.mean_) / convex.scale_
    least = sum(scipy.optimize.nnls(convex.components_.T, token)[1] ** 2 for token in x)
    assert np.square(x - convex.transform(X[:100]) @ convex.components_).sum() < 1.02 * least


def test_the_recipe_standardises_globally_unless_told(X):
    np.testing.assert_allclose(asae.SAE(**PAPER).fit(X).scale_, X.std(dtype=float), rtol=1e-5)
    np.testing.assert_allclose(asae.SAE(**PAPER, standardisation="feature").fit(X).scale_, X.std(axis=0), rtol=1e-4)


@both_kinds
@every_norm
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_form_of_a_model_gives_its_reconstruction(kind, norm, activation, X, tmp_path):
    model = kind(**PAPER, encoder_norm=norm, activation=activation).fit(X)
    rebuilt = model.inverse_transform(model.transform(X[:200]))
    np.testing.assert_allclose(model.to_module()(torch.tensor(X[:200])).detach(), rebuilt, atol=1e-4)
    model.save(tmp_path / "saved")
    for name in ("saelens", "overcomplete"):
        if norm == "layer":
            with pytest.raises(InputError, match="encoder_norm='layer'"):
                export_model(model, name, tmp_path / name)
        else:
            export_model(model, name, tmp_path / name)
    for copy in map(asae.load, tmp_path.iterdir()):
        np.testing.assert_allclose(copy.inverse_transform(copy.transform(X[:200])), rebuilt, atol=1e-3)


def test_an_export_keeps_the_mean_when_atoms_are_short_and_codes_large(X, tmp_path):
    model = asae.ArchetypalSAE(**PAPER | {"max_steps": 0}, log_multiplier=-7, encoder_norm="none").fit(X)
    model.encoder_weight_ *= 300
    export_model(model, "overcomplete", tmp_path)
    copy = asae.load(tmp_path)
    np.testing.assert_allclose(*(one.inverse_transform(one.transform(X)) for one in (copy, model)), atol=1e-3)


@every_norm
def test_a_stopped_fit_resumes_to_the_same_bytes(norm, X, tmp_path, monkeypatch):
    def fitted(**options):
        return asae.ArchetypalSAE(**PAPER, encoder_norm=norm, n_snapshots=3).fit(X, **options)

    def stop_once(*arguments):
        taken.append(None)
        if len(taken) == 20:
            raise KeyboardInterrupt
        step(*arguments)

    unbroken, step, taken = fitted(), PaperTrainer.step, []
    monkeypatch.setattr(PaperTrainer, "step", stop_once)
    monkeypatch.setattr(tensor_files.Checkpoint, "save_if_due", lambda self, state: self.save(state()))
    with pytest.raises(KeyboardInterrupt):
        fitted(checkpoint=tmp_path)
    resumed = fitted(checkpoint=tmp_path)
    assert len(taken) == STEPS + 1
    for name in ("components_", "encoder_weight_", "encoder_bias_", "loss_curve_", "snapshots_"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(unbroken, name))


def test_two_ranks_match_one(X, tmp_path, two_ranks):
    np.save(tmp_path / "tokens.npy", X[:, None])
    command = ["fit", str(tmp_path / "tokens.npy"), "--recipe", "paper", "--n-components", "32", "--top-k", "3"]
    command += ["--batch-size", "128", "--precision", "float32", "--max-steps", "40", "--out"]
    subprocess.run([*two_ranks, "-m", "asae.cli", *command, tmp_path / "two"], check=True, timeout=300)
    assert cli.main([*command, str(tmp_path / "one")]) == 0
    one, two = (asae.load(tmp_path / run) for run in ("one", "two"))
    assert one.recipe == "paper"
    np.testing.assert_allclose(one.loss_curve_, two.loss_curve_, rtol=1e-3)
    np.testing.assert_allclose(one.components_, two.components_, atol=2e-3)


@both_kinds
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_defaults_reconstruct_with_the_codes_that_were_asked_for(kind, activation, planted):
    model = kind(64, top_k=8, recipe="paper", activation=activation, max_steps=600, batch_size=256, random_state=0)
    scores = model.fit(planted[0]).summarise(planted[0])
    assert scores["r2"] > 0.85
    assert scores["l0"] == pytest.approx(8, rel=0.1)


def test_a_model_reports_what_ran(X, tmp_path):
    model = asae.ArchetypalSAE(8, recipe="paper", max_steps=2).fit(X)
    model.save(tmp_path)
    ran = {"init": "centroids", "solver": "dense", "encoder_decay": 0, "encoder_norm": "layer", "update_every": 1}
    saved = json.loads((tmp_path / "model.json").read_text())["parameters"]
    for settings in (model.settings(), saved, asae.load(tmp_path).get_params()):
        assert ran.items() <= settings.items()
    assert (model.init, model.set_params(recipe="default").settings()["init"]) == (None, "primed")


def test_a_model_of_version_0_2_opens_with_what_ran_then(tmp_path):
    asae.load(ROOT / "tests/fixtures/model-v1-paper").save(tmp_path)
    ran = {"init": "centroids", "solver": "dense", "encoder_norm": "none", "learning_rate": 0.001, "delta": 1}
    model = asae.load(tmp_path)
    assert ran.items() <= model.settings().items()
    np.testing.assert_allclose(model.transform([[1, 2, 3, 4]]).toarray(), [[0, 0.4171429, 0.6825536, 0]], atol=1e-6)


def test_explain_shows_the_models_own_codes(store, pictures):
    model = asae.ArchetypalSAE(**PAPER, encoder_norm="layer").fit(store)
    maps = asae.explain(model, pictures / store.paths[0]).maps
    codes = model.transform(store.subset([0])).toarray()
    np.testing.assert_allclose(np.sort(maps, axis=None)[-50:], np.sort(codes, axis=None)[-50:], rtol=0.02)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"activation": "batchtopk"}, "activation='batchtopk'"),
        ({"init": "anchors"}, "init='anchors'"),
        ({"solver": "sparse"}, "solver='sparse'"),
        ({"pull": 0.1}, "pull=0.1"),
        ({"update_every": 4}, "update_every=4"),
        ({"encoder_norm": "batch", "batch_size": 1}, "two tokens"),
        ({"recipe": "default", "encoder_norm": "batch"}, "encoder_norm='batch'"),
        ({"recipe": "default", "log_multiplier": -3}, "log_multiplier=-3"),
        ({"log_multiplier": 1000}, "log_multiplier"),
    ],
)
def test_a_setting_that_the_recipe_would_ignore_is_refused(settings, named, X):
    with pytest.raises(ValueError, match=named):
        asae.ArchetypalSAE(**PAPER | settings).fit(X)
