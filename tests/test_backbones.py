"""Tokens, preprocessing and heads against each library's own. Random weights are enough for that."""

import json
from functools import partial

import numpy as np
import pytest
import skimage.data
import timm
import torch
import transformers
from conftest import ROOT, save_timm
from PIL import Image
from torch.testing import assert_close

import asae
from asae.activations.backbone import Backbone
from asae.activations.store import manifest_checksum
from asae.errors import InputError
from asae.runtime.tensor_files import tensors_digest
from asae.study.networks import network
from asae.study.profile import load_profile

PHOTO = Image.fromarray(skimage.data.chelsea())
# For each of the paper's backbones: how to shrink it, then its grid, its tokens before the patches and its head.
PAPER = [
    ({"depth": 1}, 14, 5, None),
    ({"depth": 1}, 14, 0, None),
    ({"depth": 1}, 14, 1, "cls"),
    ({"depths": [1, 1, 1, 1], "dims": [16, 16, 16, 32]}, 7, None, "mean"),
    ({"layers": [1, 1, 1, 1]}, 7, None, "mean"),
]


def run(backbone):
    pixels = np.asarray(backbone.crop(PHOTO))[None]
    return backbone.normalise(pixels), backbone(pixels)


def assert_same_pixels(ours, theirs):
    assert (ours - theirs).abs().max() < 0.04  # two grey levels


@pytest.mark.parametrize("index", range(5))
@torch.no_grad()
def test_the_papers_architectures(index, tmp_path):
    entry = load_profile(ROOT / "profiles/paper.yaml").extraction.backbones[1 + index]
    (shrink, side, n_prefix, reads), size = PAPER[index], entry.image_size or 224
    save_timm(tmp_path, entry.name.removeprefix("timm/"), **shrink)
    backbone = Backbone(str(tmp_path), size, device="cpu")
    model, (pixels, features) = backbone.network.model, run(backbone)

    config = timm.data.resolve_model_data_config(model) | {"input_size": (3, size, size)}
    assert_same_pixels(pixels[0], timm.data.create_transform(**config)(PHOTO))
    output = model.forward_features(pixels)
    assert backbone.grid == [side, side] == [size // network(entry.name.removeprefix("timm/")).stride] * 2
    assert_close(features.patches.flatten(1, 2), output.flatten(2).mT if n_prefix is None else output[:, n_prefix:])
    assert_close(features.cls, output[:, 0] if n_prefix else None)
    head = backbone.head()
    assert (head and head.reads) == reads
    if head:
        assert_close(head(features.cls if reads == "cls" else features.pooled()), model(pixels), atol=1e-4, rtol=1e-3)


SMALL = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
CROPPING = {"size": {"shortest_edge": 64}, "crop_size": {"height": 56, "width": 56}}
TRANSFORMERS = {
    "vit": lambda t: (
        t.ViTForImageClassification(t.ViTConfig(**SMALL, image_size=56, patch_size=14, num_labels=5)),
        t.ViTImageProcessor(size={"height": 56, "width": 56}),
    ),
    "registers": lambda t: (
        t.Dinov2WithRegistersModel(t.Dinov2WithRegistersConfig(**SMALL, patch_size=14, num_register_tokens=9)),
        t.BitImageProcessor(**CROPPING),
    ),
    "clip": lambda t: (
        t.CLIPModel(t.CLIPConfig(text_config=SMALL, vision_config=SMALL | {"image_size": 56, "patch_size": 14})),
        t.CLIPImageProcessor(**CROPPING),
    ),
    "resnet": lambda t: (
        t.ResNetForImageClassification(t.ResNetConfig(hidden_sizes=[8, 8, 16], depths=[1, 1, 1], num_labels=5)),
        t.ConvNextImageProcessor(size={"shortest_edge": 56}),
    ),
}


@pytest.mark.parametrize(("kind", "reads"), [("vit", "cls"), ("registers", None), ("clip", None), ("resnet", "mean")])
@torch.no_grad()
def test_transformers_models(kind, reads, tmp_path):
    model, processor = TRANSFORMERS[kind](transformers)
    model.eval().save_pretrained(tmp_path)
    processor.save_pretrained(tmp_path)
    backbone = Backbone(str(tmp_path), 56, device="cpu")
    pixels, features = run(backbone)
    assert_same_pixels(pixels, processor(PHOTO, return_tensors="pt").pixel_values)
    output = getattr(model, "vision_model", model.base_model)(pixels).last_hidden_state
    assert_close(features.patches.flatten(1, 2), output.flatten(2).mT if kind == "resnet" else output[:, -16:])
    assert (backbone.head() and backbone.head().reads) == reads
    assert Backbone(str(tmp_path), 112, layer=-1, device="cpu").grid == [7 if kind == "resnet" else 8] * 2


@pytest.mark.parametrize("loader", ["AutoModel", "AutoModelForImageClassification"])
@torch.no_grad()
def test_a_timm_model_that_transformers_saved(loader, tmp_path):
    config = transformers.TimmWrapperConfig.from_dict(
        {"architecture": "test_vit", "num_classes": 3, "pretrained_cfg": {}}
    )
    config.pretrained_cfg = save_timm(tmp_path / "timm", "test_vit").pretrained_cfg
    (wrapper := getattr(transformers, loader).from_config(config)).save_pretrained(tmp_path / "wrapped")
    timm.models._hub.save_for_hf(wrapper.timm_model, tmp_path / "timm", safe_serialization=True)
    for size in (160, 48):
        wrapped, plain = (Backbone(str(tmp_path / name), size, device="cpu") for name in ("wrapped", "timm"))
        assert_close(run(wrapped)[1].patches, run(plain)[1].patches)
        assert bool(wrapped.head()) == (loader != "AutoModel")


def test_inner_layer_is_that_blocks_output_and_has_no_head(tiny_vit):
    backbone = Backbone(tiny_vit, 32, layer=0, device="cpu")
    pixels, features = run(backbone)
    (expected,) = backbone.network.model.forward_intermediates(pixels, indices=[0], intermediates_only=True)
    assert_close(features.patches, expected.permute(0, 2, 3, 1))
    assert backbone.head() is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image_size": 30}, "patch size, 8. Use 24 or 32"),
        ({"layer": 7}, "layer=7.*0 to 1"),
        ({"name": "no_such_net"}, "no_such_net.*spelling"),
        ({"name": "./absent"}, "config.json"),
    ],
)
def test_wrong_backbones_name_the_cause(arguments, message, tiny_vit):
    with pytest.raises(InputError, match=message):
        Backbone(**{"name": tiny_vit, "image_size": 32} | arguments)


def save_vit(folder, processor=None, kind="ViTModel", **arguments):
    torch.manual_seed(0)
    model_class = getattr(transformers, kind)
    model = model_class(model_class.config_class(**SMALL, image_size=56, patch_size=14), **arguments).eval()
    model.save_pretrained(folder)
    (processor or transformers.ViTImageProcessor(size={"height": 56, "width": 56})).save_pretrained(folder)
    return model


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@torch.no_grad()
def test_a_masked_autoencoder_sees_every_patch_in_order(tmp_path):
    model = save_vit(tmp_path, kind="ViTMAEModel")
    pixels, features = run(Backbone(str(tmp_path), 56, device="cpu"))
    model.config.mask_ratio = 0.0
    shuffled = model(pixels)
    assert_close(features.patches.flatten(0, 2), shuffled.last_hidden_state[0, 1:][shuffled.ids_restore[0]])
    assert torch.equal(run(Backbone(str(tmp_path), 56, device="cpu"))[1].patches, features.patches)


def test_missing_weights_are_refused_only_where_they_would_run(tmp_path):
    save_vit(tmp_path)
    whole = run(Backbone(str(tmp_path), 56, layer=1, device="cpu"))[1]
    edit_json(tmp_path / "config.json", num_hidden_layers=3)
    with pytest.raises(InputError, match=r"checkpoint lacks.*such as \S*layers?\.2\..*nearest that works"):
        Backbone(str(tmp_path), 56, device="cpu")
    assert torch.equal(run(Backbone(str(tmp_path), 56, layer=1, device="cpu"))[1].patches, whole.patches)


def test_a_missing_classifier_gives_no_head(tmp_path):
    save_vit(tmp_path)
    edit_json(tmp_path / "config.json", architectures=["ViTForImageClassification"])
    assert Backbone(str(tmp_path), 56, device="cpu").head() is None


def test_weights_that_do_not_fit_the_config_are_named_as_the_cause(tmp_path):
    save_timm(tmp_path / "timm", "vit_tiny_patch16_224", depth=1)
    edit_json(tmp_path / "timm/config.json", model_args={"depth": 2})
    save_vit(tmp_path / "transformers")
    edit_json(tmp_path / "transformers/config.json", intermediate_size=8)
    for folder in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"do not fit its config\.json"):
            Backbone(str(folder), 224, device="cpu")


def test_other_causes_are_not_blamed_on_the_image_size(tmp_path):
    save_timm(tmp_path / "grey", "resnet10t", in_chans=1)
    edit_json(tmp_path / "grey/config.json", pretrained_cfg={"first_conv": "conv1.0", "input_size": [1, 224, 224]})
    with pytest.raises(InputError, match="1-channel"):
        Backbone(str(tmp_path / "grey"), 64, device="cpu")
    save_vit(tmp_path / "bare")
    (tmp_path / "bare/preprocessor_config.json").unlink()
    with pytest.raises(InputError, match="no image processor"):
        Backbone(str(tmp_path / "bare"), 56, device="cpu")
    save_timm(tmp_path / "mixer", "mixer_s32_224")
    with pytest.raises(InputError, match=r"image_size=64.*trained at, 224"):
        Backbone(str(tmp_path / "mixer"), 64, device="cpu")


def as_first_released(store, digest):
    """Rewrite a manifest with the one digest, of the weights as they ran, that the first release recorded."""
    manifest = {key: value for key, value in store.manifest.items() if not key.endswith("_weights")}
    manifest["weights"] = digest[:16]
    (store.folder / "store.json").write_text(json.dumps(manifest | {"checksum": manifest_checksum(manifest)}))
    return asae.ActivationStore(store.folder)


def test_a_vit_without_its_pooler_keeps_one_identity(pictures, tmp_path, caplog):
    save_vit(tmp_path / "vit", add_pooling_layer=False)
    extract = partial(asae.extract, pictures, tmp_path / "vit", image_size=56)
    first, second = extract(out=tmp_path / "a"), extract(out=tmp_path / "b")
    written = {file: file.stat().st_mtime_ns for file in first.folder.glob("*.bin")}
    assert extract(out=tmp_path / "a").fingerprint == second.fingerprint
    assert written == {file: file.stat().st_mtime_ns for file in first.folder.glob("*.bin")}
    old_model = asae.SAE(8, max_steps=1).fit(as_first_released(first, "0123456789abcdef"))
    assert old_model.score(second) == old_model.score(first)
    assert "Going by the name" in caplog.text
    model = asae.SAE(8, max_steps=1).fit(extract(out=tmp_path / "a"))
    torch.manual_seed(1)
    transformers.ViTModel(transformers.AutoConfig.from_pretrained(tmp_path / "vit"), False).save_pretrained(
        tmp_path / "vit"
    )
    with pytest.raises(InputError, match="fitted on"):
        model.score(extract(out=tmp_path / "retrained"))


def test_a_timm_vit_keeps_one_identity_at_every_size(pictures, tiny_vit, store, tmp_path):
    larger = asae.extract(pictures, tiny_vit, out=tmp_path / "a", image_size=48)
    assert larger.origin["weights"] == store.origin["weights"]
    assert asae.SAE(8, max_steps=1).fit(store).transform(larger).shape == (24 * 36, 8)
    weights = {"source": "", "file": f"{tiny_vit}/model.safetensors", "custom_load": False}
    resized = timm.create_model(f"local-dir:{tiny_vit}", pretrained=True, img_size=48, pretrained_cfg_overlay=weights)
    old = as_first_released(larger, tensors_digest(resized.state_dict()))
    assert old.origin["weights"] != store.origin["weights"]
    old_model = asae.SAE(8, max_steps=1).fit(old)
    score = old_model.score(old)
    assert old_model.score(asae.extract(pictures, tiny_vit, out=tmp_path / "a", image_size=48)) == score


SQUARE = {"size": {"height": 56, "width": 56}}
PROCESSORS = {
    "LevitImageProcessor": {"size": {"shortest_edge": 56}, "crop_size": CROPPING["crop_size"]},
    "EfficientNetImageProcessor": SQUARE | {"rescale_offset": True},
    "MobileViTImageProcessor": CROPPING,
    "PoolFormerImageProcessor": {"size": {"shortest_edge": 56}, "crop_size": CROPPING["crop_size"]},
    "Owlv2ImageProcessor": SQUARE,
    "BeitImageProcessor": SQUARE | {"do_normalize": False, "do_center_crop": False},
    "ViTImageProcessor": SQUARE | {"do_rescale": False},
    "DeiTImageProcessor": {
        "size": {"height": 64, "width": 64},
        "crop_size": CROPPING["crop_size"],
        "rescale_factor": 0.01,
    },
}


@pytest.mark.parametrize("kind", PROCESSORS)
@torch.no_grad()
def test_stored_tokens_are_those_of_the_processors_pixels(kind, tmp_path):
    processor = getattr(transformers, kind)(**PROCESSORS[kind])
    model = save_vit(tmp_path / "model", processor)
    photos = [PHOTO, Image.fromarray(skimage.data.astronaut()[:, 100:433]), PHOTO.resize((31, 17))]
    (tmp_path / "photos").mkdir()
    for index, photo in enumerate(photos):
        photo.save(tmp_path / f"photos/{index}.png")
    store = asae.extract(
        tmp_path / "photos", tmp_path / "model", out=tmp_path / "store", image_size=56, precision="fp32"
    )
    backbone = Backbone(str(tmp_path / "model"), 56, device="cpu")
    for index, photo in enumerate(photos):
        theirs = processor(photo, return_tensors="pt").pixel_values
        ours = backbone.normalise([np.asarray(store.picture(index))])
        assert (ours - theirs).norm() < 0.02 * (theirs - theirs.mean()).norm()
        assert_close(torch.tensor(store.image(index)), model(ours).last_hidden_state[0, 1:], atol=1e-4, rtol=1e-3)
    larger = Backbone(str(tmp_path / "model"), 112, device="cpu").crop
    assert np.abs(np.asarray(larger(PHOTO).reduce(2), float) - store.picture(0)).mean() < 8
    assert larger(Image.new("RGB", (3000, 2))).size == (112, 112)
