"""A researcher's own PyTorch SAE, in each of our tools."""

import numpy as np
import pytest
import timm
import torch
from torch import nn
from torch.utils.data import DataLoader

import asae
from asae import metrics
from asae.errors import InputError


class Mine(nn.Module):
    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.encoder, self.decoder, self.dropout = nn.Linear(24, 40), nn.Linear(40, 24), nn.Dropout()

    def encode(self, x):
        return self.encoder(self.dropout(x)).relu()

    def decode(self, z):
        return 3 * self.decoder(z)


@pytest.fixture(scope="module")
def mine(store):
    modules = [Mine(seed) for seed in (0, 1)]
    return modules, [asae.wrap(module, store) for module in modules], next(store.chunks())


def test_a_store_is_a_dataset(store):
    part = store.subset([5, 2, 9])
    for data in (store, part):
        loaded = torch.cat(list(DataLoader(data, batch_size=2, num_workers=data is part)))
        assert torch.equal(loaded.flatten(0, 1), next(data.chunks()))


@torch.no_grad()
def test_it_has_the_modules_codes_atoms_and_reconstruction(mine, store):
    (module, _), (model, _), raw = mine
    assert module.training
    codes = module.encoder(raw).relu()
    np.testing.assert_allclose(model.transform(store).toarray(), codes, atol=1e-5)
    np.testing.assert_allclose(model.components_ * model.scale_, 3 * module.decoder.weight.T, atol=1e-5)
    np.testing.assert_allclose(model.inverse_transform(model.transform(store)), module.decode(codes), atol=1e-4)


def test_it_is_explained_surveyed_and_compared(mine, store, pictures):
    _, runs, _ = mine
    codes = runs[0].transform(store.subset([0])).toarray()
    np.testing.assert_allclose(
        asae.explain(runs[0], pictures / store.paths[0]).maps.reshape(40, -1).T, codes, atol=1e-4
    )
    strengths = codes.max(axis=0) * np.linalg.norm(runs[0].components_, axis=1)
    np.testing.assert_allclose(asae.survey(runs[0], store).scores.iloc[0], strengths, rtol=1e-4)
    assert asae.reproducibility(runs).mean() == pytest.approx(metrics.stability(*(run.components_ for run in runs)))


@torch.no_grad()
def test_it_steers_and_splices(mine, tiny_vit):
    (module, _), (model, _), _ = mine
    network, pixels = timm.create_model(f"local-dir:{tiny_vit}", pretrained=True).eval(), torch.randn(2, 3, 32, 32)
    before = network.forward_features(pixels)[:, 3:]
    codes = module.encoder(before).relu()
    with asae.steer(model, network.norm, dict.fromkeys(range(20), 0)):
        steered = network.forward_features(pixels)[:, 3:]
    with asae.splice(model, network.norm):
        spliced = network.forward_features(pixels)[:, 3:]
    rebuilt = module.decode(codes)
    torch.testing.assert_close(spliced, rebuilt, atol=1e-4, rtol=1e-4)
    without = module.decode(codes * (torch.arange(40) >= 20))
    torch.testing.assert_close(steered, before + without - rebuilt, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("whose", ["mine", "ours"])
def test_evaluate_gives_the_metrics_of_their_names(mine, store, whose):
    runs = mine[1] if whose == "mine" else [asae.SAE(16, max_steps=9, random_state=seed).fit(store) for seed in (0, 1)]
    x, (first, second) = runs[0].standardise(mine[2]), (run.components_ for run in runs)
    expected = {"stability": metrics.stability(first, second), "max_cosine": metrics.max_cosine(first, second)}
    for run in runs:
        Z, D = run.transform(store), run.components_
        own = {name: getattr(metrics, name)(D) for name in ("stable_rank", "effective_rank", "coherence")}
        own |= {name: getattr(metrics, name)(Z) for name in ("dead_codes", "connectivity")}
        own |= {"ood_score": metrics.ood_score(D, x), "negative_interference": metrics.negative_interference(Z, D)}
        own["r2"] = metrics.r2(mine[2], run.inverse_transform(Z))
        expected |= {name: expected.get(name, 0) + value / 2 for name, value in own.items()}
    assert asae.evaluate(runs, store)[list(expected)].to_dict() == pytest.approx(expected, rel=1e-3, abs=1e-5)
    alone = asae.evaluate(runs[0], mine[2])
    assert alone.isna().to_dict().items() >= {"r2": False, "stability": True}.items()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"encode": lambda x: (x, x)}, "encode must give one tensor .* gave a tuple"),
        ({"encoder": nn.Linear(7, 40)}, r"encode fails on a tensor of shape \(256, 24\)"),
        ({"decode": lambda z: z}, r"decode must give one tensor of \(tokens, 24\)"),
        ({"decode": lambda z: z[:, :24].square()}, "not linear"),
    ],
)
def test_a_module_that_breaks_the_contract_is_refused(store, changes, message):
    module = Mine(0)
    for name, value in changes.items():
        setattr(module, name, value)
    with pytest.raises(InputError, match=message):
        asae.wrap(module, store)


def test_a_bare_module_is_told_of_wrap_and_a_wrapped_one_is_not_saved(mine, store, tmp_path):
    modules, (model, _), _ = mine
    for use in (
        lambda: asae.reproducibility(modules),
        lambda: asae.evaluate(modules, store),
        lambda: asae.explain(modules[0], "a.png"),
        lambda: asae.survey(modules[0], store),
        asae.steer(modules[0], modules[0], {}).__enter__,
    ):
        with pytest.raises(InputError, match=r"asae\.wrap"):
            use()
    with pytest.raises(InputError, match="your own code"):
        model.save(tmp_path)
