"""Steering, against the estimator's own codes and atoms."""

from collections import namedtuple

import numpy as np
import pytest
import timm
import torch
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from transformers import CLIPVisionConfig, CLIPVisionModel
from transformers.modeling_outputs import BaseModelOutput

import asae
from asae.errors import InputError

FACTORS = {0: 0.0, 3: 2.5, 5: -1.0, 9: 0.5}


def quick_fit(X, **settings):
    return asae.ArchetypalSAE(12, top_k=4, max_steps=30, random_state=0, **settings).fit(X)


def expected(model, tokens, factors=FACTORS):
    """(..., d) tokens after steering, through `transform` and `inverse_transform`."""
    rows = tokens.detach().float().reshape(-1, tokens.shape[-1]).numpy()
    codes = model.transform(rows).toarray()
    scaled = codes * [factors.get(concept, 1) for concept in range(codes.shape[1])]
    assert np.abs(scaled - codes).max() > 0
    return torch.tensor(rows + model.inverse_transform(scaled) - model.inverse_transform(codes)).view(tokens.shape)


def steered(model, value, factors=FACTORS, **options):
    layer = nn.Identity()
    with asae.steer(model, layer, factors, **options):
        return layer(value)


@pytest.fixture(scope="module")
def maps():
    """(pictures, rows, columns, channels), with as many channels as rows."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(40, 8, 8, 8, generator=generator) * torch.arange(1, 9) + 10 * torch.arange(8)


@pytest.fixture(scope="module")
def model(maps):
    return quick_fit(maps.flatten(1, 2))


@given(st.integers(1, 8), st.integers(2, 8), st.booleans())
def test_feature_maps_of_any_shape_and_order(model, maps, rows, columns, channels_first):
    tokens = maps[:3, :rows, :columns]
    output = steered(model, tokens.movedim(-1, 1)).movedim(1, -1) if channels_first else steered(model, tokens)
    torch.testing.assert_close(output, expected(model, tokens), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("axis", [1, 2, 3])
def test_a_width_equal_to_the_side(model, maps, axis):
    for options in ({}, {"channel_axis": axis}):
        output = steered(model, maps.movedim(-1, axis), **options).movedim(axis, -1)
        torch.testing.assert_close(output, expected(model, maps), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("activation", ["topk", "batchtopk", "jumprelu", "relu"])
def test_every_activation(maps, activation):
    model = quick_fit(maps.flatten(1, 2), activation=activation)
    torch.testing.assert_close(steered(model, maps[0]), expected(model, maps[0]), atol=1e-4, rtol=1e-4)


def test_no_factors_and_factors_of_one_change_nothing(model, maps):
    assert torch.equal(steered(model, maps, {}), maps)
    assert torch.equal(steered(model, maps, {0: 1, 3: 1.0}), maps)


def test_containers_keep_their_kind_and_other_parts(model, maps):
    tokens, right, pair = maps[0, :5], expected(model, maps[0, :5]), namedtuple("pair", "first second")
    for make in (lambda *parts: parts, lambda *parts: list(parts), pair, BaseModelOutput):
        given_value = make(tokens, (maps,))
        output = steered(model, given_value)
        assert type(output) is type(given_value)
        assert output[1][0] is maps
        assert given_value[0] is tokens
        torch.testing.assert_close(output[0], right, atol=1e-4, rtol=1e-4)
    assert output.last_hidden_state is output[0]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_precisions_and_autocast(model, maps, dtype):
    with torch.autocast("cpu", torch.bfloat16):
        output = steered(model, maps.to(dtype))
    assert output.dtype == dtype
    torch.testing.assert_close(output.float(), expected(model, maps.to(dtype)), atol=0.1, rtol=0.01)


def test_gradients_reach_the_input_and_the_factors(model, maps):
    tokens, factor = maps[0, 0].clone().requires_grad_(), torch.tensor(0.5, requires_grad=True)
    concept = int(model.transform(tokens).getnnz(axis=0).argmax())
    steered(model, tokens, {concept: factor}).sum().backward()
    whole = (tokens.detach() - expected(model, tokens, {concept: 0})).sum()
    torch.testing.assert_close(factor.grad, whole, atol=1e-3, rtol=1e-3)
    step = 1e-2 * torch.eye(8)[:, None]
    up, down = (expected(model, tokens + sign * step, {concept: 0.5}).sum(dim=2) for sign in (1, -1))
    torch.testing.assert_close(tokens.grad, ((up - down) / 2e-2).T, atol=0.02, rtol=0.02)


def test_hidden_states_that_transformers_records_are_steered(model):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 3, "num_attention_heads": 1}
    network, pixels = CLIPVisionModel(CLIPVisionConfig(**sizes, image_size=64)).eval(), torch.randn(2, 3, 64, 64)
    factors = dict.fromkeys(range(12), 0.5)
    before = network(pixels, output_hidden_states=True).hidden_states[-2]  # leaves its own hooks behind
    with asae.steer(model, getattr(network, "vision_model", network).encoder.layers[-2], factors):
        after = network(pixels, output_hidden_states=True).hidden_states[-2]
    torch.testing.assert_close(after, expected(model, before, factors), atol=1e-4, rtol=1e-4)


def test_a_network_that_was_compiled_earlier_is_steered(model, maps):
    compiled = torch.compile(network := nn.Sequential(nn.ReLU(), nn.Flatten()), backend="eager")
    before = compiled(tokens := maps[0].abs())
    with asae.steer(model, network[0], FACTORS):
        torch.testing.assert_close(compiled(tokens), expected(model, tokens).flatten(1), atol=1e-4, rtol=1e-4)
    assert torch.equal(compiled(tokens), before)


def test_blocks_act_from_the_outermost_in(model, maps):
    layer = nn.Identity()
    with asae.splice(model, layer), asae.steer(model, layer, FACTORS):
        torch.testing.assert_close(layer(maps[0]), expected(model, rebuilt(model, maps[0])), atol=1e-4, rtol=1e-4)


def test_a_layer_that_never_ran_is_an_error(model, maps):
    with pytest.raises(InputError, match="never called"), asae.steer(model, nn.Identity(), FACTORS):
        nn.Identity()(maps)


def test_the_hook_goes_whatever_happens(model, maps):
    layer = nn.Identity()
    with pytest.raises(InputError, match=r"shape \(2, 5\).*8 features"), asae.steer(model, layer, FACTORS):
        layer(torch.zeros(2, 5))
    assert layer(maps) is maps


@pytest.mark.parametrize(
    ("factors", "message"), [({12: 0}, "no concept 12"), ({-1: 0}, "no concept -1"), ({0: np.nan}, "finite number")]
)
def test_bad_factors(model, maps, factors, message):
    with pytest.raises(InputError, match=message):
        steered(model, maps, factors)


@pytest.mark.parametrize("tokens", ["patch", "cls", "pooled"])
def test_a_vit_is_changed_only_in_the_modelled_tokens(pictures, tmp_path, tokens):
    torch.manual_seed(0)
    sizes = {"img_size": 32, "patch_size": 8, "embed_dim": 24, "depth": 2, "dynamic_img_size": True}
    # More extra tokens than a grid's side, so that no square gives their number away.
    network = timm.create_model("vit_tiny_patch16_224", reg_tokens=9, **sizes).eval()
    model = quick_fit(asae.extract(pictures, network, out=tmp_path, layer="norm", tokens=tokens))
    factors, pixels = dict.fromkeys(range(12), 0.25), torch.randn(2, 3, 48, 40)
    before = network.forward_features(pixels).detach()
    with asae.steer(model, network.norm, factors):
        after = network.forward_features(pixels).detach()
    changed, kept = (slice(0, 1), slice(1, None)) if tokens == "cls" else (slice(10, None), slice(0, 10))
    read = before[:, changed].mean(dim=1, keepdim=True) if tokens == "pooled" else before[:, changed]
    assert torch.equal(after[:, kept], before[:, kept])
    right = before[:, changed] + expected(model, read, factors) - read
    torch.testing.assert_close(after[:, changed], right, atol=1e-4, rtol=1e-4)


def test_a_released_model_passes_over_cls_and_registers():
    model = asae.load(ROOT / "tests/fixtures/model-v1")
    noise = torch.randn(2, 3 + 16, len(model.mean_), generator=torch.Generator().manual_seed(0))
    tokens, factors = noise * torch.tensor(model.scale_) + torch.tensor(model.mean_), {0: 0.0, 1: 0.0, 2: 3.0}
    for options, skipped in (({}, 3), ({"leading_tokens": 5}, 5)):
        output = steered(model, tokens, factors, **options)
        assert torch.equal(output[:, :skipped], tokens[:, :skipped])
        torch.testing.assert_close(output[:, skipped:], expected(model, tokens[:, skipped:], factors))


def spliced(model, value, **options):
    layer = nn.Identity()
    with asae.splice(model, layer, **options):
        inside = layer(value)
    assert layer(value) is value
    return inside


def rebuilt(model, tokens):
    return torch.tensor(model.inverse_transform(model.transform(tokens.flatten(0, -2)))).view(tokens.shape)


@pytest.mark.parametrize("axis", [1, 2, 3])
def test_splicing_gives_the_reconstruction(model, maps, axis):
    output = spliced(model, maps.movedim(-1, axis)).movedim(axis, -1)
    torch.testing.assert_close(output, rebuilt(model, maps), atol=1e-4, rtol=1e-4)


def test_splicing_passes_over_the_cls_and_register_tokens(store, tiny_vit):
    model, network = quick_fit(store), timm.create_model(f"local-dir:{tiny_vit}", pretrained=True).eval()
    pixels = torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    before = network.forward_features(pixels).detach()
    with asae.splice(model, network.norm):
        after = network.forward_features(pixels).detach()
    assert torch.equal(after[:, :3], before[:, :3])
    torch.testing.assert_close(after[:, 3:], rebuilt(model, before[:, 3:]), atol=1e-4, rtol=1e-4)
