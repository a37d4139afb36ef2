"""Extraction from an nn.Module, against the module's own output."""

import re

import numpy as np
import pytest
import timm
import torch
import torchvision
from PIL import Image
from torch import nn
from torchvision import transforms as T

import asae
from asae.errors import InputError

TRANSFORM = T.Compose([T.Resize(40), T.CenterCrop(32), T.ToTensor(), T.Normalize([0.4, 0.5, 0.6], [0.2, 0.3, 0.1])])


def small_cnn(channels=3):
    torch.manual_seed(0)
    body = [nn.Conv2d(channels, 8, 4, 4), nn.BatchNorm2d(8), nn.Dropout(), nn.ReLU(inplace=True)]
    return nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 3))


def extract(pictures, network, out, **options):
    return asae.extract(
        pictures, network, out=out, **{"layer": "3", "transform": TRANSFORM, "precision": "float32"} | options
    )


def grey_by_its_own_spread(picture):
    pixels = T.functional.to_tensor(picture.convert("L").resize((32, 32)))
    return (pixels - pixels.mean()) / pixels.std()


@pytest.mark.parametrize(("channels", "transform"), [(3, TRANSFORM), (1, grey_by_its_own_spread)])
def test_tokens_are_the_modules_own(pictures, tmp_path, channels, transform, caplog):
    network = small_cnn(channels)
    store = extract(pictures, network, tmp_path, transform=transform)
    pixels = transform(Image.open(pictures / store.paths[5]))
    np.testing.assert_allclose(store.image(5), network.eval()[:4](pixels[None])[0].flatten(1).T.detach(), atol=1e-5)
    shown = np.asarray(store.picture(5).convert("L") if channels == 1 else store.picture(5).getchannel(0))
    assert np.corrcoef(shown.ravel(), pixels[0].ravel())[0, 1] > 0.98
    assert store.head is not None
    assert "line up" not in caplog.text


def test_a_torchvision_vit_loses_its_class_token(pictures, tmp_path):
    torch.manual_seed(0)
    network = torchvision.models.VisionTransformer(32, 8, 2, 2, 16, 32).eval()
    store = extract(pictures, network, tmp_path, layer="encoder")
    network.encoder.register_forward_hook(lambda _, __, output: seen.append(output[0].detach()))
    seen = []
    network(TRANSFORM(Image.open(pictures / store.paths[0]))[None])
    np.testing.assert_allclose(np.r_[store.cls([0]), store.image(0)], seen[0], atol=1e-4)


@pytest.mark.parametrize("layer", ["3", "absent"])
def test_the_module_is_left_as_it_was(pictures, tmp_path, layer):
    network = small_cnn().half()
    network[2].eval()
    network[0].bias.requires_grad_(False)

    def state():
        flags = [(part.training, len(part._forward_hooks)) for part in network.modules()]
        return flags, [(t.requires_grad, t.dtype, t.tolist()) for t in network.state_dict(keep_vars=True).values()]

    before = state()
    if layer == "absent":
        with pytest.raises(InputError, match="not in Sequential"):
            extract(pictures, network, tmp_path, layer=layer)
    else:
        extract(pictures, network, tmp_path, layer=layer)
    assert state() == before


def test_weights_and_transform_identify_the_store(pictures, tmp_path):
    network = small_cnn()
    shard = next(extract(pictures, network, tmp_path).folder.glob("*.bin"))
    written = shard.stat().st_mtime_ns
    extract(pictures, small_cnn(), tmp_path, transform=lambda picture: TRANSFORM(picture))
    assert shard.stat().st_mtime_ns == written
    with pytest.raises(InputError, match="another transform"):
        extract(pictures, network, tmp_path, transform=lambda picture: 2 * TRANSFORM(picture))
    network[1].running_mean += 1
    with pytest.raises(InputError, match="another weights"):
        extract(pictures, network, tmp_path)


def test_a_timm_module_needs_no_transform(pictures, tiny_vit, store, tmp_path):
    network = timm.create_model(f"local-dir:{tiny_vit}", checkpoint_path=f"{tiny_vit}/model.safetensors")
    own = asae.extract(pictures, network, out=tmp_path, precision="float32")
    np.testing.assert_array_equal(own.image(3), store.image(3))
    assert asae.SAE(8, max_steps=5).fit(own).transform(store).shape == (store.n_tokens, 8)


def test_explain_asks_for_the_network(pictures, tmp_path):
    store = extract(pictures, small_cnn(), tmp_path)
    model, picture = asae.SAE(8, top_k=2, max_steps=20, random_state=0).fit(store), pictures / store.paths[0]
    with pytest.raises(InputError, match="backbone= and transform="):
        asae.explain(model, picture)
    found = asae.explain(model, picture, backbone=small_cnn(), transform=TRANSFORM)
    np.testing.assert_allclose(found.maps.reshape(8, -1).T, model.transform(store.image(0)).toarray(), atol=1e-4)
    assert found.contributions.any()


def test_a_network_is_known_by_the_weights_that_produce_its_layer(pictures, tmp_path):
    torch.manual_seed(0)
    network = timm.create_model("vit_tiny_patch16_224", img_size=32, patch_size=8, embed_dim=24, depth=3).eval()
    store = asae.extract(pictures, network, out=tmp_path / "before", layer=1)
    model, picture = asae.SAE(8, top_k=2, max_steps=20, random_state=0).fit(store), pictures / store.paths[0]
    network.reset_classifier(2)
    network.blocks[2].mlp.fc1.bias.data += 1
    after = asae.extract(pictures, network, out=tmp_path / "after", layer=1)
    assert (model.transform(after) != model.transform(store)).nnz == 0
    assert asae.explain(model, picture, backbone=network, target=1).target == "class 1"
    for weight in (network.pos_embed, network.blocks[1].mlp.fc2.bias):
        saved = weight.data.clone()
        weight.data += 1
        with pytest.raises(InputError, match="was fitted on"):
            asae.explain(model, picture, backbone=network)
        weight.data.copy_(saved)


@pytest.fixture(scope="module")
def resnet():
    torch.manual_seed(0)
    return torchvision.models.resnet18(num_classes=3).eval()


def test_explain_and_steer_act_on_the_same_call_of_a_module_that_runs_twice(resnet, pictures, tmp_path, caplog):
    store = extract(pictures, resnet, tmp_path, layer="layer2.1.relu")
    model, picture = asae.SAE(8, top_k=2, max_steps=20, random_state=0).fit(store), pictures / store.paths[0]
    found = asae.explain(model, picture, backbone=resnet, transform=TRANSFORM, target=1)
    factor, pixels = torch.ones((), requires_grad=True), TRANSFORM(Image.open(picture))[None]
    with asae.steer(model, resnet.layer2[1].relu, {torch.tensor(found.concepts)[0]: factor}):
        slopes = [torch.autograd.grad(resnet(pixels)[0, 1], factor)[0].item() for _ in range(2)]
    assert slopes == pytest.approx([found.contributions[found.concepts[0]]] * 2, rel=1e-3)
    assert "fitted on layer" not in caplog.text


@pytest.mark.parametrize(("steered", "is_other"), [("layer2", False), ("layer2.1", False), ("layer2.0", True)])
def test_steering_another_layer_of_the_same_width_is_pointed_out(resnet, pictures, tmp_path, caplog, steered, is_other):
    model = asae.SAE(8, top_k=2, max_steps=5).fit(extract(pictures, resnet, tmp_path, layer="layer2"))
    with asae.steer(model, resnet.get_submodule(steered), {0: 2.0}):
        for _ in range(2):
            nn.Sequential(resnet)(torch.ones(1, 3, 32, 32))
    assert caplog.text.count("fitted on layer layer2.") == is_other
    for factors, message in (({0: torch.tensor(np.nan)}, "finite"), ({0: 2, torch.tensor(0): 3}, "twice")):
        with pytest.raises(InputError, match=message), asae.steer(model, resnet.layer2, factors):
            pass


def test_a_network_that_loops_over_batches_has_each_one_steered(pictures, tmp_path):
    class Looping(nn.Sequential):
        def predict(self, batches):
            outputs = []
            for batch in batches:
                outputs.append(self[0](batch))
            return outputs

    network, pixels = Looping(*small_cnn()).eval(), torch.randn(1, 3, 32, 32)
    model = asae.SAE(8, top_k=8, max_steps=5).fit(extract(pictures, network, tmp_path, layer="0"))
    with asae.steer(model, network[0], dict.fromkeys(range(8), 0.0)):
        first, second = network.predict([pixels, pixels])
    assert torch.equal(first, second)
    assert not torch.equal(first, network[0](pixels))


def test_a_model_of_the_final_features_knows_their_module(store, tiny_vit, caplog):
    network, model = timm.create_model(f"local-dir:{tiny_vit}").eval(), asae.SAE(8, max_steps=5).fit(store)
    for layer in (network.norm, network.blocks[0]):
        with asae.steer(model, layer, {0: 2.0}):
            network(torch.ones(1, 3, 32, 32))
    assert re.findall(r"This steers layer (\S+), .* layer (\S+)\.", caplog.text) == [("blocks.0", "norm")]


def test_a_transform_that_moves_the_picture_gives_a_warning(pictures, tmp_path, caplog):
    extract(pictures, small_cnn(), tmp_path, transform=lambda picture: TRANSFORM(picture).flip(1))
    assert "may not line up" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": None}, "Give transform="),
        ({"transform": T.Compose([T.RandomHorizontalFlip(), TRANSFORM])}, "at random"),
        ({"transform": T.ToTensor()}, "one square size"),
        ({"transform": T.CenterCrop(32)}, "not a Image"),
        ({"transform": T.Normalize(0, 1)}, "failed on an RGB"),
        ({"image_size": 64}, "gives 32 pixels"),
        ({"layer": None}, "nearest that works is layer='3'"),
    ],
)
def test_refusals(pictures, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        extract(pictures, small_cnn(), tmp_path / "new", **options)
    assert not (tmp_path / "new").exists()
