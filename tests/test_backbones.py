"""Tokens, preprocessing and heads against each library's own. Random weights are enough for that."""

import numpy as np
import pytest
import skimage.data
import timm
import torch
import transformers
from conftest import ROOT, save_timm
from PIL import Image
from torch.testing import assert_close

from asae.activations.backbone import Backbone
from asae.errors import InputError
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
    entry = load_profile(ROOT / "profiles/paper.yaml").extraction.backbones[index]
    (shrink, side, n_prefix, reads), size = PAPER[index], entry.image_size or 224
    save_timm(tmp_path, entry.name.removeprefix("timm/"), **shrink)
    backbone = Backbone(str(tmp_path), size, device="cpu")
    model, (pixels, features) = backbone.network.model, run(backbone)

    config = timm.data.resolve_model_data_config(model) | {"input_size": (3, size, size)}
    assert_same_pixels(pixels[0], timm.data.create_transform(**config)(PHOTO))
    output = model.forward_features(pixels)
    assert backbone.grid == [side, side]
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
