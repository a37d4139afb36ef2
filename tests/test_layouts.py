"""Every grid is right or refused. The product redraws halves of a picture; these tests go by other means."""

import os
import re

import numpy as np
import pytest
import timm
import torch
import transformers
from conftest import save_timm
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from asae.activations.backbone import Backbone
from asae.activations.layers import layer_output
from asae.activations.layout import NoGridError, find_layout
from asae.errors import InputError

TIMM = """
beit_base_patch16_224 caformer_s18 cait_xxs24_224 coat_lite_tiny coat_tiny coatnet_pico_rw_224 convit_tiny
convmixer_768_32 convnext_atto convnextv2_atto crossvit_tiny_240 cspresnet50 davit_tiny deit_tiny_distilled_patch16_224
densenet121 dla34 edgenext_xx_small efficientformer_l1 efficientformerv2_s0 efficientnet_b0 efficientvit_b0
efficientvit_m0 eva02_tiny_patch14_224 fastvit_t8 focalnet_tiny_srf gcvit_xxtiny ghostnet_050 gmlp_ti16_224 hgnetv2_b0
hiera_tiny_224 inception_next_atto levit_128s mambaout_femto maxvit_pico_rw_256 mixer_s32_224 mobilenetv3_small_050
mobilevit_xxs mobilevitv2_050 mvitv2_tiny nest_tiny nf_regnet_b0 pit_ti_224 poolformer_s12 pvt_v2_b0 regnety_002
repvit_m0_9 resmlp_12_224 resnet10t sequencer2d_s swin_tiny_patch4_window7_224 swinv2_tiny_window8_256 tiny_vit_5m_224
tnt_s_patch16_224 twins_svt_small visformer_tiny vit_tiny_patch16_224 vit_tiny_r_s16_p8_224 volo_d1_224
xcit_nano_12_p16_224
"""
VIT = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 48}
SWIN = {"embed_dim": 16, "depths": [2, 2], "num_heads": [2, 2]}
CNN = {"hidden_sizes": [8, 16, 24, 32], "depths": [1, 1, 1, 1]}
TRANSFORMERS = {
    **dict.fromkeys(["beit", "data2vec-vision", "deit", "ijepa", "vit", "vit_mae", "vit_msn", "dinov2"], VIT),
    **dict.fromkeys(["dinov2_with_registers", "dinov3_vit", "clip_vision_model", "siglip_vision_model"], VIT),
    **dict.fromkeys(
        ["convnext", "convnextv2", "resnet", "poolformer", "segformer"], CNN | {"num_attention_heads": [1] * 4}
    ),
    **dict.fromkeys(["swin", "swinv2"], SWIN),
    **{kind: {} for kind in ["cvt", "levit", "mobilenet_v2", "mobilevit", "mobilevitv2", "pvt", "pvt_v2"]},
    "swiftformer": {},
    "focalnet": {"embed_dim": 16, "depths": [1, 1, 1, 1]},
    "hiera": {"embed_dim": 16, "depths": [1, 1, 1, 1]},
    "yolos": VIT | {"image_size": [224, 224]},
}
FAMILIES = [*TIMM.split(), *TRANSFORMERS]
SAMPLE = ["levit_128s", "mobilevitv2_050", "resmlp_12_224", "swin", "yolos", "vit_mae"]
# Their final features are CLS alone, or several branches. Untrained, transformers' LeViT mixes all places.
NO_FINAL_GRID = {"pit_ti_224", "crossvit_tiny_240", "coat_tiny", "levit"}
SPECIAL_TOKENS = {"deit": 2, "dinov2_with_registers": 5, "coat_lite_tiny": 1}


@pytest.fixture(autouse=True)
def _no_denormals():
    """Signals that fade in an untrained network would make a CPU a hundred times slower."""
    torch.set_flush_denormal(True)
    yield
    torch.set_flush_denormal(False)


def save_family(kind, folder):
    """Returns the size that the model is built for."""
    torch.manual_seed(0)
    if kind in TRANSFORMERS:
        model = transformers.AutoModel.from_config(transformers.AutoConfig.for_model(kind, **TRANSFORMERS[kind]))
        keep_the_signal_alive(model, size := 224)
        model.save_pretrained(folder)
        transformers.ViTImageProcessor().save_pretrained(folder)
    else:
        model = timm.create_model(kind)
        keep_the_signal_alive(model, size := model.pretrained_cfg["input_size"][-1])
        timm.models._hub.save_for_hf(model, folder, safe_serialization=False)  # some share tensors
    return size


@torch.no_grad()
def keep_the_signal_alive(model, size):
    """Untrained, a deep network fades to nothing, and LeViT's attention averages all places alike."""
    is_levit = type(model).__name__.startswith("Levit")
    for module in model.eval().modules():
        if isinstance(module, torch.nn.Conv2d) and isinstance(model, transformers.PreTrainedModel):
            torch.nn.init.kaiming_normal_(module.weight)
        if is_levit and isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
            module.train().momentum = None
        if is_levit and hasattr(module, "attention_biases"):
            module.attention_biases[:, 1:] = -8.0
    if is_levit:
        model(torch.randn(4, 3, size, size))


@torch.no_grad()
def assert_final_tokens_follow_the_librarys_convention(backbone, kind):
    """Both libraries document their final features: a map, or special tokens and then patches row by row."""
    model, size = backbone.network.model, backbone.crop.size
    output = backbone.network.features(torch.randn(1, 3, size, size, generator=torch.Generator().manual_seed(0)))
    if output.ndim == 4:
        is_last = kind not in TRANSFORMERS and output.shape[1] != model.num_features
        expected = output if is_last else output.permute(0, 2, 3, 1)
    else:
        first = SPECIAL_TOKENS.get(kind, getattr(model, "num_prefix_tokens", int(backbone.network.has_cls)))
        expected = output[:, first : -100 if kind == "yolos" else None]
    assert torch.equal(backbone.layout.patches(output).flatten(1, -2), expected.flatten(1, -2))


def assert_tokens_lie_where_they_look(backbone):
    """Tokens in each ninth of the grid must owe more to pixels of that ninth than the other tokens do."""
    side, size = backbone.grid[0], backbone.crop.size
    if side == 1:
        return
    generator = torch.Generator().manual_seed(0)
    # Two pictures: for one alone, torch's gradient is scrambled where a batch norm feeds a transposed view.
    pixels = torch.randn(2, 3, size, size, generator=generator, requires_grad=True)
    patches = backbone.layout.patches(layer_output(backbone.network, backbone.layer, pixels))[0]
    assert patches.shape == (side, side, backbone.width)
    patches = patches - patches.mean(dim=(0, 1))
    parts = torch.arange(side).tensor_split(min(side, 3))
    pulls = []
    for rows in parts:
        for columns in parts:
            chosen = patches[rows][:, columns]
            weights = torch.randn(chosen.shape, generator=generator) / chosen.detach().std()
            energy = torch.autograd.grad((chosen * weights).sum(), pixels, retain_graph=True)[0].double().square()
            pulls.append(energy.sum(dim=(0, 1)) / energy.sum())
    cells = torch.nn.functional.adaptive_avg_pool2d(torch.stack(pulls), side)
    shares = torch.stack([cells[:, rows][:, :, columns].sum(dim=(1, 2)) for rows in parts for columns in parts])
    assert shares.argmax(dim=1).tolist() == list(range(len(shares))), backbone.layer


def open_or_follow_advice(folder, size, layer):
    try:
        return Backbone(str(folder), size, layer, "cpu")
    except InputError as error:
        advice = re.search(r"nearest that works is layer='(.+)'", str(error))
        assert advice, error
        return Backbone(str(folder), size, advice[1], "cpu")


@pytest.mark.parametrize("kind", FAMILIES if os.environ.get("ASAE_ALL_FAMILIES") else SAMPLE)
def test_families_are_right_or_refused(kind, tmp_path):
    size = save_family(kind, tmp_path)
    final = open_or_follow_advice(tmp_path, size, None)
    assert (final.layer is not None) == (kind in NO_FINAL_GRID)
    assert final.grid[0] > 1
    if final.layer is None:
        assert_final_tokens_follow_the_librarys_convention(final, kind)
    names = [name for name, _ in final.network.model.named_modules()][1:]
    for layer in np.random.default_rng(0).choice(names[: len(names) // 2], 3, replace=False).tolist():
        assert_tokens_lie_where_they_look(open_or_follow_advice(tmp_path, size, layer))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    shrunk = {"convnext_tiny": {"depths": [1, 1, 1, 1]}, "swin_tiny_patch4_window7_224": {"depths": [2, 2, 2, 2]}}
    shrunk |= {"vit_tiny_patch16_224": {"depth": 1}, "pit_ti_224": {"depth": [1, 1, 1]}, "crossvit_tiny_240": {}}
    folder = tmp_path_factory.mktemp("models")
    return {name: (str(folder / name), save_timm(folder / name, name, **sizes)) for name, sizes in shrunk.items()}


@pytest.mark.parametrize(
    ("name", "layer", "shape", "as_grid"),
    [
        ("convnext_tiny", "stages.2.blocks.0.mlp", (14, 14, 384), lambda x: x),
        ("swin_tiny_patch4_window7_224", "patch_embed.proj", (56, 56, 96), lambda x: x.permute(0, 2, 3, 1)),
    ],
)
def test_layers_whose_axes_differ_from_the_models(name, layer, shape, as_grid, saved):
    (folder, model), seen = saved[name], []
    backbone = Backbone(folder, 224, layer, "cpu")
    pictures = np.random.default_rng(0).integers(0, 256, (2, 224, 224, 3), dtype=np.uint8)
    with model.get_submodule(layer).register_forward_hook(lambda *call: seen.append(call[2])), torch.no_grad():
        model(backbone.normalise(pictures))
    assert (*backbone.grid, backbone.width) == shape
    assert_close(backbone(pictures).patches, as_grid(seen[0]))


@pytest.mark.parametrize(
    ("name", "layer", "message"),
    [
        ("swin_tiny_patch4_window7_224", "layers.0.blocks.0.attn", r"windows.*layer='layers\.0\.blocks\.0'"),
        ("vit_tiny_patch16_224", "blocks.0.attn.q_norm", r"3 × 197 × 64.*layer='blocks\.0\.attn'"),
        ("vit_tiny_patch16_224", "head", "does not run.*layer='norm'"),
        ("pit_ti_224", None, "one token for the whole picture.*layer='transformers"),
        ("crossvit_tiny_240", None, "2 separate outputs.*layer='norm.1'"),
    ],
)
def test_refusals_give_the_cause_and_the_nearest_layer(name, layer, message, saved):
    with pytest.raises(InputError, match=message):
        Backbone(saved[name][0], timm.get_pretrained_cfg(name).input_size[-1], layer, "cpu")


def patch_features(pixels, side, width):
    """(pictures, rows, columns, channels), each token a fixed function of its own patch."""
    weight = torch.randn(width, 3, 4, 4, generator=torch.Generator().manual_seed(0))
    return torch.nn.functional.conv2d(pixels, weight, stride=4).permute(0, 2, 3, 1)[:, :side, :side]


@given(st.integers(2, 9), st.sampled_from([4, 5, 9, 16]), st.permutations(range(4)))
def test_any_order_of_axes_is_found_even_when_the_width_equals_the_side(side, width, order):
    pixels = torch.randn(2, 3, 4 * side, 4 * side, generator=torch.Generator().manual_seed(1))
    layout = find_layout(lambda x: patch_features(x, side, width).permute(order), 4 * side)
    expected = patch_features(pixels, side, width)
    assert torch.equal(layout.patches(expected.permute(order)), expected)


@given(
    st.integers(4, 9),
    st.sampled_from([16, 25, 26]),
    st.sampled_from([(0, 0), (1, 0), (5, 0), (0, 1), (1, 9)]),
    st.permutations(range(3)),
)
def test_patches_are_found_among_other_tokens(side, width, extras, order):
    def run(pixels):
        patches = patch_features(pixels, side, width).flatten(1, 2)
        before, after = (patches.mean(dim=1, keepdim=True).expand(-1, count, -1) for count in extras)
        return torch.cat([before, patches, after], dim=1).permute(order)

    pixels = torch.randn(2, 3, 4 * side, 4 * side, generator=torch.Generator().manual_seed(1))
    assert torch.equal(find_layout(run, 4 * side).patches(run(pixels)), patch_features(pixels, side, width))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x[:, torch.randperm(64, generator=torch.Generator().manual_seed(0))], "follows the picture"),
        (lambda x: x.view(-1, 2, 4, 2, 4, 6).transpose(2, 3).reshape(x.shape), "follows the picture"),
        (lambda x: x.view(-1, 8, 8, 6).flip(2), "follows the picture"),
        (lambda x: x[:, torch.randperm(64)], "at random"),
        (lambda x: x - x.mean(dim=0), "mixes a batch"),
        (torch.ones_like, "follows the picture"),
    ],
)
def test_scrambled_tokens_are_refused(spoil, message):
    with pytest.raises(NoGridError, match=message):
        find_layout(lambda pixels: spoil(patch_features(pixels, 8, 6).flatten(1, 2).contiguous()), 32)
