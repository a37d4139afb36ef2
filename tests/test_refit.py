"""`SemiNMF(refit=True)`, against SciPy's least squares and planted codes."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from sklearn.base import clone
from torch import nn

import asae
from asae.cli import main

SIZES = {"n_components": 48, "top_k": 4, "max_steps": 200, "batch_size": 256, "random_state": 0}


@pytest.fixture(scope="module")
def model(planted):
    return asae.SemiNMF(**SIZES, refit=True).fit(planted[0])


def test_the_atoms_are_the_lassos_and_the_shrinkage_is_gone(model, planted):
    plain = clone(model).set_params(refit=False).fit(X := planted[0])
    np.testing.assert_array_equal(model.components_, plain.components_)
    assert 1 - model.score(X) < 0.8 * (1 - plain.score(X))
    assert model.transform(X).getnnz(axis=1).max() == 4
    assert model.transform(X).min() == 0


def test_the_codes_are_least_squares_on_their_atoms(model, planted):
    X = planted[0][:200]
    exact = []
    for x, codes in zip((X - model.mean_) / model.scale_, model.transform(X), strict=True):
        best = np.linalg.lstsq(model.components_[codes.indices].T, x)[0]
        exact.append(np.allclose(codes.data, best, atol=0.01, rtol=0.01))
    assert np.mean(exact) > 0.97  # a code can come out negative in the second round too


def test_twin_atoms_and_more_codes_than_features_stay_finite(planted):
    model = asae.SemiNMF(16, top_k=12, refit=True, max_steps=5, random_state=0).fit(X := planted[0][:300, :4])
    model.components_[1] = model.components_[0]
    assert model.score(np.vstack([X, model.mean_])) > 0.9


@pytest.mark.parametrize("refit", [True, False])
def test_the_module_and_the_saved_model_give_its_codes(model, planted, tmp_path, refit):
    model.save(tmp_path)
    opened, X = asae.load(tmp_path), planted[0][:60]
    assert (opened.transform(X) != model.transform(X)).nnz == 0
    raw = torch.tensor(X).view(6, 10, -1).requires_grad_()
    codes = opened.set_params(refit=refit).to_module().encode(raw)
    np.testing.assert_allclose(codes.detach().flatten(0, 1), opened.transform(X).toarray(), atol=1e-4)
    codes.sum().backward()
    assert raw.grad.isfinite().all()
    assert raw.grad.any()


def test_it_steers_and_splices(model, planted):
    X, layer = planted[0][:50], nn.Identity()
    codes = model.transform(X).toarray()
    with asae.splice(model, layer):
        np.testing.assert_allclose(layer(torch.tensor(X)), model.inverse_transform(codes), atol=1e-4)
    concept = codes.sum(axis=0).argmax()
    with asae.steer(model, layer, {concept: 0}):
        removed = X - layer(torch.tensor(X)).numpy()
    np.testing.assert_allclose(
        removed, np.outer(codes[:, concept], model.components_[concept] * model.scale_), atol=1e-4
    )


def test_the_command_fits_it_for_every_use_but_an_export(store, pictures, tmp_path, capsys):
    fit = [
        "fit",
        str(store.folder),
        "--method",
        "semi-nmf",
        "--n-components",
        "12",
        "--top-k",
        "3",
        "--max-steps",
        "20",
    ]
    out = tmp_path / "model"
    assert main([*fit, "--runs", "2", "--explore", "--out", str(out)]) == 0
    model = asae.load(out)
    assert (type(model), model.refit, (out / "explorer/index.html").exists()) == (asae.SemiNMF, True, True)
    found = asae.explain(model, pictures / store.paths[0])
    assert "reproducibility" in found.plot().axes[1].get_title()
    plt.close("all")
    np.testing.assert_allclose(found.maps.max(axis=(1, 2)), asae.survey(model, store).scores.iloc[0], atol=1e-3)
    assert main(["export", str(out), "--format", "saelens", "--out", str(tmp_path / "export")]) == 1
    assert main([*fit, "--delta", "2", "--out", str(out)]) == 1
    said = capsys.readouterr().err
    assert "cannot express SemiNMF" in said
    assert "--method semi-nmf has no use for --delta" in said
