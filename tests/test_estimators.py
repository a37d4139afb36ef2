import json
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import asae
from asae import metrics

QUICK = {"n_components": 32, "top_k": 3, "max_steps": 40, "batch_size": 128, "random_state": 0}
MODELS = [
    asae.SAE(**QUICK),
    asae.SAE(**QUICK, activation="relu", init="anchors"),
    asae.ArchetypalSAE(**QUICK),
    asae.ArchetypalSAE(**QUICK, activation="jumprelu", solver="dense", init="centroids"),
    asae.ConvexNMF(**QUICK, solver="dense", update_every=2),
    asae.SAE(**QUICK, activation="batchtopk", init="primed"),
    asae.SemiNMF(**QUICK),
    asae.ConvexNMF(**QUICK),
    asae.ArchetypalSAE(**QUICK, refinements=2),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))


@pytest.fixture
def X(planted):
    return planted[0][:1500]


@pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE, asae.SemiNMF, asae.ConvexNMF])
def test_scikit_learn_checks_pass_without_exemptions(kind):
    check_estimator(kind(max_steps=5), on_skip=None)


def test_scikit_learn_checks_pass_under_the_papers_recipe():
    check_estimator(asae.ArchetypalSAE(max_steps=5, recipe="paper"), on_skip=None)


@pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE, asae.SemiNMF])
def test_planted_dictionary_is_recovered(kind, planted):
    X, atoms = planted
    model = kind(32, top_k=3, max_steps=600, batch_size=256, random_state=0).fit(X)
    assert metrics.stability(model.components_ * model.scale_, atoms) > 0.9


@settings(max_examples=25)
@given(
    st.sampled_from([0.0, 0.01, 1.0, 50.0]),
    st.sampled_from(["sparse", "dense"]),
    st.sampled_from(["topk", "batchtopk", "relu", "jumprelu"]),
    st.sampled_from(["primed", "anchors", "centroids"]),
    st.sampled_from([16, 17, 90]),
    st.integers(0, 30),
)
def test_constraint_is_exact(planted, delta, solver, activation, init, n_centroids, max_steps):
    options = {"delta": delta, "solver": solver, "activation": activation, "init": init, "n_centroids": n_centroids}
    model = asae.ArchetypalSAE(16, top_k=3, max_steps=max_steps, random_state=0, **options).fit(planted[0][:400])
    assert model.weights_.min() >= 0
    np.testing.assert_allclose(model.weights_.sum(axis=1), 1, atol=1e-5)
    assert np.linalg.norm(model.relaxation_, axis=1).max() <= delta * (1 + 1e-5)
    np.testing.assert_allclose(model.components_, model.weights_ @ model.centroids_ + model.relaxation_, atol=1e-4)


@pytest.mark.parametrize("target", [4, 12, 40])
@pytest.mark.parametrize(
    "model",
    [
        asae.SAE(activation="relu"),
        asae.SAE(activation="jumprelu"),
        asae.ArchetypalSAE(activation="jumprelu"),
        asae.SemiNMF(),
    ],
    ids=["relu", "jumprelu", "archetypal jumprelu", "semi-nmf"],
)
def test_penalties_steer_to_the_requested_l0(model, target):
    X = np.random.default_rng(0).laplace(size=(5000, 64))
    fitted = clone(model).set_params(n_components=128, top_k=target, max_steps=150, batch_size=256, random_state=0)
    # The NMFs set their final penalty on only 512 tokens, so they land less close.
    tolerance = 0.15 if isinstance(model, asae.SemiNMF) else 0.08
    assert fitted.fit(X).summarise(X)["l0"] == pytest.approx(target, rel=tolerance)


@every_model
def test_codes_reconstruction_and_score_agree(model, X):
    model = clone(model).fit(3 * X + 5)
    codes = model.transform(3 * X + 5)
    assert scipy.sparse.issparse(codes)
    assert codes.data.min() > 0
    standardised, rebuilt = ((a - model.mean_) / model.scale_ for a in (3 * X + 5, model.inverse_transform(codes)))
    np.testing.assert_allclose(standardised.std(axis=0), 1, rtol=1e-3)
    np.testing.assert_allclose(rebuilt, codes @ model.components_, atol=1e-4)
    assert model.score(3 * X + 5) == pytest.approx(metrics.r2(standardised, rebuilt), abs=1e-5)
    assert model.score(3 * X + 5) > 0.2


@every_model
def test_loaded_model_gives_the_same_codes(model, X, tmp_path):
    model = clone(model).fit(X)
    model.save(tmp_path)
    assert {file.suffix for file in tmp_path.glob("[!.]*")} == {".json", ".safetensors"}
    for copy in (asae.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert copy.settings() == model.settings()
        assert (copy.transform(X) != model.transform(X)).nnz == 0


@every_model
def test_random_state_decides_everything(model, X):
    same, again, other = (clone(model).set_params(random_state=seed).fit(X) for seed in (1, 1, 2))
    np.testing.assert_array_equal(same.components_, again.components_)
    for name in {"components_", "centroids_"} & set(vars(same)):
        assert not np.allclose(getattr(same, name), getattr(other, name), atol=0.05)


@pytest.mark.parametrize("model", [model for model in MODELS if hasattr(model, "to_module")])
def test_module_equals_the_estimator_and_passes_gradients(model, X):
    model = clone(model).fit(X)
    module, batch = model.to_module(), torch.tensor(X[:60]).view(3, 20, -1).requires_grad_()
    np.testing.assert_allclose(
        module.encode(batch).detach().flatten(0, 1), model.transform(X[:60]).toarray(), atol=1e-4
    )
    rebuilt = model.inverse_transform(model.transform(X[:60]))
    np.testing.assert_allclose(module(batch).detach().flatten(0, 1), rebuilt, atol=1e-4)
    module(batch).sum().backward()
    assert batch.grad.abs().sum() > 0


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_tensors_of_any_float_type_equal_arrays(dtype, X):
    tensor = torch.tensor(X).to(dtype).requires_grad_()
    before = tensor.detach().clone()
    from_tensor, from_array = asae.SAE(**QUICK).fit(tensor), asae.SAE(**QUICK).fit(before.float().numpy())
    np.testing.assert_array_equal(from_tensor.components_, from_array.components_)
    assert torch.equal(tensor, before)


def test_given_centroids_skip_distillation_and_change_nothing(X):
    first = asae.ArchetypalSAE(**QUICK).fit(X)
    second = asae.ArchetypalSAE(**QUICK).fit(X, centroids=first.centroids_)
    np.testing.assert_array_equal(first.components_, second.components_)
    paper = asae.ArchetypalSAE(**QUICK | {"max_steps": 0}, init="centroids").fit(X, centroids=X[:50])
    np.testing.assert_allclose(paper.components_, X[:32])


def test_pipeline_learns_from_the_codes(planted):
    X, atoms = planted
    y = X @ np.linalg.pinv(atoms)[:, 0] > 0.5
    pipeline = make_pipeline(asae.ArchetypalSAE(**QUICK | {"max_steps": 200}), LogisticRegression())
    assert pipeline.fit(X[:4000], y[:4000]).score(X[4000:], y[4000:]) > 0.97


@every_model
def test_constant_channels_do_no_harm(model, X):
    padded = np.hstack([X, np.zeros((len(X), 1)), np.full((len(X), 1), 1234.567)])
    # Long enough to converge: two more columns change the random start, which a short fit still shows.
    model = clone(model).set_params(max_steps=300)
    fitted = clone(model).fit(padded)
    assert fitted.score(padded) == pytest.approx(clone(model).fit(X).score(X), abs=0.08)
    np.testing.assert_array_equal(fitted.scale_[-2:], 1)


def test_repeated_tokens_do_no_harm(X):
    repeated = np.tile(X[:5], (60, 1))
    assert asae.ArchetypalSAE(**QUICK, n_centroids=64).fit(repeated).score(repeated) > 0.9


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"n_components": 8, "top_k": 9}, "top_k=9"),
        ({"n_components": 64, "n_centroids": 32}, "n_components=64.*n_centroids=32"),
        ({"n_centroids": 1501}, "n_centroids=1501"),
        ({"delta": -1}, "delta"),
        ({"delta": float("nan")}, "delta"),
        ({"encoder_decay": 1}, "encoder_decay"),
        ({"huge_tokens": "drop"}, "huge_tokens"),
        ({"activation": "gelu"}, "activation"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_wrong_parameters_are_named(settings, named, X):
    with pytest.raises(ValueError, match=named):
        asae.ArchetypalSAE(**settings).fit(X)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_non_finite_activations_are_refused(value, X):
    spoilt = X.astype(np.float64)
    spoilt[1234, 5] = value
    with pytest.raises(ValueError, match="row 1234"):
        asae.SAE(**QUICK).fit(spoilt)


def test_damaged_or_newer_models_are_refused(X, tmp_path):
    asae.SAE(**QUICK).fit(X).save(tmp_path)
    description, tensors = json.loads((tmp_path / "model.json").read_text()), next(tmp_path.glob("*.safetensors"))
    for change, message in (({"format_version": 99}, "Upgrade"), ({"top_k": 5}, "edited")):
        (tmp_path / "model.json").write_text(json.dumps(description | change))
        with pytest.raises(ValueError, match=message):
            asae.load(tmp_path)
    (tmp_path / "model.json").write_text(json.dumps(description))
    whole = tensors.read_bytes()
    for spoilt in (whole[:-10], whole[:-200] + bytes(200)):
        tensors.write_bytes(spoilt)
        with pytest.raises(ValueError, match="damaged"):
            asae.load(tmp_path)


def test_saving_never_takes_a_foreign_folder(X, tmp_path):
    (tmp_path / "model.json").write_text("mine")
    with pytest.raises(ValueError, match="other files"):
        asae.SAE(**QUICK).fit(X).save(tmp_path)
    assert (tmp_path / "model.json").read_text() == "mine"


@pytest.mark.parametrize(("init", "an_atom"), [("primed", 2), ("anchors", 4), ("centroids", 4)])
def test_default_number_of_centroids(init, an_atom):
    assert asae.ArchetypalSAE(100, init=init).check_sizes(10**6, 64) == (100, 32, 100 * an_atom)
    assert asae.ArchetypalSAE(20_000, init=init).check_sizes(10**6, 64)[2] == 32_000
