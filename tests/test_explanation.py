"""One picture's concepts, against the store's tokens and against steering."""

import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import timm
import torch
from conftest import save_timm
from PIL import ExifTags, Image

import asae
from asae.activations.origin import RECIPE_KEYS
from asae.cli import main
from asae.errors import InputError
from asae.figures.explanations import Row, draw_rows
from asae.scores.telling import telling_concepts
from asae.uses.classes import class_index


def quick_fit(X):
    return asae.ArchetypalSAE(12, top_k=3, max_steps=40, random_state=0).fit(X)


def assert_stored_codes(found, model, store, index):
    codes = model.transform(store.image(index)).toarray()
    np.testing.assert_allclose(found.maps, codes.T.reshape(-1, *store.grid), atol=5e-3 * codes.max())
    assert set(found.concepts) == set(np.flatnonzero(codes.any(axis=0)))


@pytest.fixture(scope="module")
def model(store):
    return quick_fit(store)


@pytest.mark.parametrize(
    "options", [{}, {"layer": 0, "image_size": 48}, {"tokens": "cls"}, {"tokens": "pooled"}, {"precision": "auto"}]
)
def test_a_saved_model_alone_gives_the_stored_codes(pictures, tiny_vit, tmp_path, options):
    store = asae.extract(pictures, tiny_vit, out=tmp_path / "s", **{"image_size": 32, "precision": "float32"} | options)
    quick_fit(store.subset(range(4, 24))).save(tmp_path / "model")
    model = asae.load(tmp_path / "model")
    found = asae.explain(model, pictures / store.paths[2])
    assert_stored_codes(found, model, store, 2)
    assert np.array_equal(found.picture, store.picture(2))


def test_shares_by_brute_force(model, store, pictures):
    found = asae.explain(model, pictures / store.paths[0])
    parts = found.maps[..., None] * model.components_[:, None, None]
    whole = parts.sum(axis=0)
    np.testing.assert_allclose(
        found.shares, [np.vdot(part, whole) / np.vdot(whole, whole) for part in parts], atol=1e-5
    )
    assert (np.diff(found.shares[found.concepts]) <= 0).all()


def test_a_pil_image_is_read_as_its_file_is(model, store, pictures, tmp_path):
    picture, exif = Image.open(pictures / store.paths[0]), Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    picture.save(tmp_path / "turned.png", exif=exif)
    picture.convert("CMYK").save(tmp_path / "print.jpg")
    Image.fromarray(np.asarray(picture)[..., 0].astype(np.uint16) * 16).save(tmp_path / "deep.png")
    picture.putalpha(100)
    picture.save(tmp_path / "clear.png")
    for file in tmp_path.iterdir():
        assert np.array_equal(asae.explain(model, Image.open(file)).maps, asae.explain(model, file).maps), file


def test_a_model_without_the_record_takes_arguments_or_a_store(store, pictures, tiny_vit):
    picture, released, from_array = pictures / store.paths[1], quick_fit(store), quick_fit(next(store.chunks()))
    released.origin_ = {key: value for key, value in released.origin_.items() if key not in RECIPE_KEYS}
    for model, message, arguments in (
        (released, "does not record", {"image_size": 32}),
        (from_array, "knows no backbone", {"backbone": tiny_vit, "image_size": 32}),
    ):
        with pytest.raises(InputError, match=message):
            asae.explain(model, picture)
        for source in (arguments, {"store": store.folder}):
            assert_stored_codes(asae.explain(model, picture, **source), model, store, 1)
    with pytest.raises(InputError, match="was fitted on"):
        asae.explain(released, picture, image_size=32, layer=0)


@pytest.mark.parametrize(
    ("architecture", "layer", "hooked", "tokens"),
    [
        ("resnet10t", None, "layer4", "patch"),
        ("resnet10t", None, "layer4", "pooled"),
        ("resnet10t", "layer3", "layer3", "patch"),
        ("test_vit", "blocks.2", "blocks.2", "patch"),
        ("test_vit", None, "norm", "cls"),
    ],
)
def test_contributions_are_what_steering_does(pictures, tmp_path, architecture, layer, hooked, tokens):
    sizes = {"img_size": 96} if "vit" in architecture else {"zero_init_last": False}
    network = save_timm(tmp_path / "net", architecture, num_classes=7, **sizes).double()
    options = {"image_size": 96, "layer": layer, "tokens": tokens, "precision": "float32"}
    store = asae.extract(pictures, tmp_path / "net", out=tmp_path / "store", **options)
    model = quick_fit(store)
    with torch.inference_mode():
        found = asae.explain(model, pictures / store.paths[0], target=4)
    config = timm.data.resolve_model_data_config(network)
    pixels = torch.tensor((found.picture / 255 - config["mean"]) / config["std"]).permute(2, 0, 1)[None]

    def logit(factors):
        with asae.steer(model, network.get_submodule(hooked), factors):
            return network(pixels)[0, 4].item()

    slopes = np.array([(logit({concept: 1.01}) - logit({concept: 0.99})) / 0.02 for concept in range(12)])
    np.testing.assert_allclose(found.contributions, slopes, atol=0.03 * np.abs(slopes).max())
    assert found.target == "class 4"
    assert asae.explain(model, pictures / store.paths[0]).target == f"class {network(pixels).argmax()}"


def test_a_head_that_reads_cls_owes_nothing_to_the_last_patches(model, store, pictures):
    found = asae.explain(model, pictures / store.paths[0])
    figure = found.plot(3)
    assert found.contributions is None
    assert "not traced" in figure.axes[0].get_title()
    assert [axes.get_title().split(":")[0] for axes in figure.axes[1:]] == [f"#{i}" for i in found.telling(3)]
    plt.close(figure)


def test_telling_concepts_are_unusual_and_lie_apart():
    maps = np.zeros((5, 20))
    maps[0, :12], maps[1, 12:17], maps[2, 12:17], maps[3, 17:] = 1, 1, 0.9, 1  # a lawn, a dog twice, and a ball
    usual = np.array([0.7, 0.01, 0.01, 0.01, 0.01])
    assert telling_concepts(maps[:, None], usual, 9) == [1, 3, 0, 2]
    assert telling_concepts(maps[:, None], None, 3) == [0, 1, 3]
    assert telling_concepts(maps[:, None], usual, 1, [0.9, 0.0, 0.9, 0.9]) != [1]
    assert telling_concepts(0 * maps[:, None], usual, 3) == []
    assert telling_concepts(np.array([[[0, 3, 0, 3, 0, 3, 0]], [[0, 0, 0, 2, 2, 2, 0]]]), None, 1) == [1]  # not specks


def test_a_store_gives_each_concept_s_top_images_other_than_this_one(model, store, pictures):
    codes = model.transform(store).toarray().reshape(len(store), -1, 12)
    concept = codes[0].max(axis=0).argmax()
    top = np.argsort(-codes[..., concept].max(axis=1))
    found = asae.explain(model, pictures / store.paths[top[1]], store=store.folder)
    [row] = found.rows(6, [concept])
    assert np.array_equal(
        [example.picture for example in row.examples[0]], [store.picture(i) for i in top[[0, 2, 3, 4]]]
    )
    lengths = np.linalg.norm(model.components_, axis=1)
    np.testing.assert_allclose(found.context.usual, codes.mean(axis=(0, 1)) * lengths, rtol=1e-4)


def test_a_store_whose_images_are_gone_still_explains(model, store, pictures, tmp_path, caplog):
    moved = asae.ActivationStore(store.folder)
    moved.image_folder = tmp_path
    [row] = asae.explain(model, pictures / store.paths[0], store=moved).rows(3)
    assert (len(row.panels), any(row.examples)) == (3, False)
    assert caplog.text.count("No examples") == 1


def test_given_ids_are_shown_in_their_order(model, store, pictures, tmp_path, capsys):
    found = asae.explain(model, pictures / store.paths[0])
    assert [title.split(":")[0] for title, _ in found.rows(6, np.array([7, 2]))[0].panels] == ["#7", "#2"]
    model.save(tmp_path / "model")
    command = ["explain", tmp_path / "model", pictures / store.paths[0], "--out", tmp_path / "a.png", "--ids"]
    assert main([*map(str, command), "7,2", "--store", str(store.folder)]) == 0
    assert main([*map(str, command), "7,12"]) == 1
    assert "no concept 12" in capsys.readouterr().err


@pytest.mark.parametrize("title", ["n02099601_golden_retriever_" * 9, "W" * 30 + "\ntench: not traced to these tokens"])
def test_a_long_file_name_stays_on_the_page(title):
    figure = draw_rows([Row(title, np.zeros((8, 8, 3), np.uint8), [("#1", np.ones((2, 2)))] * 6)])
    figure.canvas.draw()
    first, second = (axes.title.get_window_extent() for axes in figure.axes[:2])
    assert 0 <= first.x0 < first.x1 <= second.x0
    assert first.y1 <= figure.bbox.y1
    plt.close(figure)


def test_class_names():
    names = ["tabby, tabby cat", "Egyptian cat", "crane", "crane", "7"]
    assert [class_index(name, names) for name in ("Tabby Cat", "egyptian_cat", "2", 3, "7")] == [0, 1, 2, 3, 4]
    for wanted, message in (("crane", r"Several.*2 \(crane\); 3"), ("cat", "No class.*Egyptian"), (5, "0 to 4")):
        with pytest.raises(InputError, match=message):
            class_index(wanted, names)


def test_the_command(model, store, pictures, tmp_path, capsys):
    model.save(tmp_path / "model")
    odd = shutil.copy(pictures / store.paths[0], tmp_path / "$x^{$ <b>.png")
    command = ["explain", str(tmp_path / "model"), str(odd), str(pictures / store.paths[1]), "--out"]
    assert main([*command, str(tmp_path / "new/figure.svg")]) == 0
    assert "$x^{$ &lt;b&gt;.png" in (tmp_path / "new/figure.svg").read_text()
    assert main([*command, str(odd)]) == 1
    assert odd.read_bytes() == (pictures / store.paths[0]).read_bytes()
    odd.write_text("no picture")
    assert main([*command, str(tmp_path / "other.png")]) == 1
    assert "<b>.png cannot be read" in capsys.readouterr().err
