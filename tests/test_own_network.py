"""Extraction from an nn.Module, against the module's own output."""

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
