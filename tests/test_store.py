import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import save_timm
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import asae
from asae.activations import buffering, extraction
from asae.activations.backbone import Backbone
from asae.activations.shuffle import shuffled, shuffled_in_blocks
from asae.activations.tokens import Standardised
from asae.errors import InputError
from asae.images.decode import read_image

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def extract(own_pictures, tiny_vit, tmp_path, monkeypatch):
    monkeypatch.setattr(extraction, "MIN_SHARD_IMAGES", 5)
    defaults = {"images": own_pictures, "backbone": tiny_vit, "out": tmp_path / "store", "image_size": 32}
    return lambda **changes: asae.extract(**defaults | {"precision": "float32"} | changes)


def everything(store):
    return np.concatenate([store.image(index) for index in range(len(store))])


def test_store_holds_the_models_tokens_and_their_statistics(extract, own_pictures, tiny_vit):
    store, backbone = extract(), Backbone(tiny_vit, 32, device="cpu")
    expected = backbone([np.asarray(backbone.crop(read_image(own_pictures / path))) for path in store.paths])
    np.testing.assert_allclose(everything(store), expected.patches.flatten(0, 2), atol=1e-4)
    np.testing.assert_allclose(store.cls([7, 2]), expected.cls[[7, 2]], atol=1e-4)
    np.testing.assert_allclose(
        store.moments.standardisation(), [everything(store).mean(0), everything(store).std(0)], atol=1e-4
    )
    np.testing.assert_array_equal(next(store.subset([9, 1]).chunks()), np.vstack([store.image(9), store.image(1)]))
    for tokens, wanted in (("cls", expected.cls), ("pooled", expected.pooled())):
        np.testing.assert_allclose(everything(extract(tokens=tokens, overwrite=True)), wanted, atol=1e-4)
    np.testing.assert_allclose(
        everything(extract(precision="auto", overwrite=True)), expected.patches.flatten(0, 2), atol=0.15
    )


def test_unreadable_pictures_are_recorded_and_labels_stay_aligned(extract, own_pictures, store, caplog):
    spoilt = [*store.paths[5:10], store.paths[13]]  # one whole shard, and one more
    for path in spoilt:
        (own_pictures / path).write_bytes((own_pictures / path).read_bytes()[:200])
    partial = extract()
    assert list(partial.skipped) == spoilt
    assert spoilt[0] in caplog.text
    assert partial.labels == [path.split("/")[0] for path in store.paths if path not in spoilt]
    kept = [store.paths.index(path) for path in partial.paths]
    np.testing.assert_allclose(everything(partial), next(store.subset(kept).chunks()), atol=1e-4)


@pytest.mark.parametrize("n_spoilt", [13, 24])
def test_mostly_unreadable_folder_is_an_error(extract, own_pictures, store, n_spoilt):
    for path in store.paths[:n_spoilt]:
        (own_pictures / path).write_text("not a picture")
    with pytest.raises(InputError, match=f"{n_spoilt} of 24"):
        extract()


def test_changed_added_and_removed_images_are_noticed(extract, own_pictures):
    Image.new("RGB", (8, 8), "red").save(own_pictures / "z.bmp")
    first = extract()
    red, status = first.image(-1), (own_pictures / "z.bmp").stat()
    untouched = {file: file.stat().st_mtime_ns for file in first.folder.glob("shard-000[0-3]*")}
    Image.new("RGB", (8, 8), "blue").save(own_pictures / "z.bmp")
    os.utime(own_pictures / "z.bmp", ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(InputError, match="changed since"):
        first.picture(-1)
    assert not np.allclose(extract().image(-1), red)
    assert untouched == {file: file.stat().st_mtime_ns for file in untouched}
    (own_pictures / "z.bmp").rename(own_pictures / "zz.bmp")
    assert extract().paths[-2:] == ["dogs/0023.png", "zz.bmp"]
    assert len(list(first.folder.glob("*.bin"))) == 5


@pytest.mark.parametrize("damage", ["truncate", "flip", "swap", "delete"])
def test_damaged_shard_is_never_read_and_is_repaired(extract, damage):
    store = extract()
    whole, (shard, other, *_) = everything(store), sorted(store.folder.glob("*.bin"))
    content = shard.read_bytes()
    shard.unlink()
    if damage != "delete":
        shard.write_bytes(
            {"truncate": content[:-4], "flip": b"\xff" * 4 + content[4:], "swap": other.read_bytes()}[damage]
        )
    with pytest.raises(InputError, match=shard.name):
        asae.ActivationStore(store.folder).image(0)
    np.testing.assert_array_equal(everything(extract()), whole)


def test_edited_or_newer_manifest_is_refused(extract):
    path = extract().folder / "store.json"
    manifest = json.loads(path.read_text())
    for change, message in (({"paths": manifest["paths"][::-1]}, "edited"), ({"format_version": 2}, "Upgrade")):
        path.write_text(json.dumps(manifest | change))
        with pytest.raises(InputError, match=message):
            asae.ActivationStore(path.parent)


def test_nothing_is_overwritten_unasked(extract, own_pictures):
    with pytest.raises(InputError, match="other files"):
        extract(out=own_pictures)
    notes = extract().folder / "notes.txt"
    notes.write_text("mine")
    with pytest.raises(InputError, match="another layer"):
        extract(layer=0)
    assert extract(layer=0, overwrite=True).origin["layer"] == "blocks.0"
    assert notes.read_text() == "mine"


def test_free_disk_is_checked_first(extract, monkeypatch, tmp_path):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 1000))
    with pytest.raises(OSError, match="Not enough disk"):
        extract()
    assert not list(tmp_path.glob("store/*.bin"))


def test_nan_from_the_model_names_the_image(extract, monkeypatch):
    forward = Backbone.forward
    monkeypatch.setattr(Backbone, "forward", lambda self, pixels: forward(self, pixels) * torch.nan)
    with pytest.raises(InputError, match=r"NaN.*cats/0000\.png"):
        extract()


def test_model_refuses_another_backbone_of_the_same_width(extract, store, tmp_path):
    save_timm(tmp_path / "other", "vit_tiny_patch16_224", patch_size=8, embed_dim=24, depth=1)
    model = asae.SAE(8, max_steps=1).fit(store)
    with pytest.raises(InputError, match=r"backbone .*tiny-vit.*other"):
        model.transform(extract(backbone=tmp_path / "other"))


@pytest.fixture
def all_is_large(monkeypatch):
    for name, value in {"LARGE": 0, "BUFFER": 24 * 100, "BLOCK_ROWS": 7}.items():
        monkeypatch.setattr(buffering, name, value)


def test_fitting_a_large_store_equals_fitting_its_array(extract, all_is_large):
    store = extract()
    from_store, from_array = (asae.SAE(8, max_steps=20, random_state=0).fit(X) for X in (store, everything(store)))
    np.testing.assert_allclose(from_store.components_, from_array.components_, atol=1e-2)


@given(st.integers(1, 3000), st.integers(0, 1000))
def test_every_epoch_is_a_permutation(n, seed):
    stream = shuffled(0, 2 * n, n, seed)
    assert sorted(stream[:n]) == sorted(stream[n:]) == list(range(n))
    np.testing.assert_array_equal(shuffled(n // 2, n + 1, n, seed), stream[n // 2 : n + 1])


@given(st.integers(1, 3000), st.integers(1, 40), st.integers(1, 500), st.integers(0, 1000))
def test_a_shuffle_in_blocks_is_a_permutation_that_keeps_to_few_blocks_at_a_time(n, block, window, seed):
    stream = shuffled_in_blocks(0, 2 * n, n, seed, block, window)
    assert sorted(stream[:n]) == sorted(stream[n:]) == list(range(n))
    np.testing.assert_array_equal(shuffled_in_blocks(n // 2, n + 1, n, seed, block, window), stream[n // 2 : n + 1])
    assert len(set(stream[: min(window // 2, n)] // block)) <= window // block + 2


def test_a_large_stores_batches_are_the_drawn_rows_from_whichever_step_they_start(store, all_is_large):
    data = Standardised(store.subset(range(23, 0, -1)), torch.device("cpu"))
    expected = [data.take(rows) for rows in data.draws(range(60), 16, seed=1)]
    for first in (0, 7, 31):
        assert torch.equal(torch.cat(list(data.batches(range(first, 60), 16, 1))), torch.cat(expected[first:]))
    assert torch.equal(torch.cat(list(data.share(50))), data.take(np.arange(data.n_tokens)))


def test_blocks_mix_classes_at_the_papers_scale():
    n = 250_000_000
    batch = shuffled_in_blocks(10**8, 10**8 + 16384, n, 0, buffering.BLOCK_ROWS, buffering.buffer_rows(n, 768))
    assert len(set(batch * 1000 // n)) > 700


def test_batches_mix_images_at_the_papers_scale():
    batch = shuffled(5 * 1024, 6 * 1024, 250_000_000, seed=0)
    assert len(set(batch // 196)) >= 1020
    assert np.bincount(batch * 8 // 250_000_000).min() > 90


def test_batches_of_one_epoch_cover_the_store(store):
    data = Standardised(store, torch.device("cpu"))
    epoch = torch.cat([data.batch(step, 8, seed=3) for step in range(store.n_tokens // 8)])
    assert len(epoch.unique(dim=0)) == store.n_tokens


def test_version_1_store_and_model_still_open():
    """The fixtures are never regenerated: they stand for what users have on disk."""
    store, model = asae.ActivationStore(FIXTURES / "store-v1"), asae.load(FIXTURES / "model-v1")
    expected = json.loads((FIXTURES / "expected-v1.json").read_text())
    assert store.paths == expected["paths"]
    np.testing.assert_array_equal(store.image(1), expected["image_1"])
    np.testing.assert_array_equal(store.cls([1]), expected["cls_1"])
    np.testing.assert_allclose(store.head(torch.tensor(store.cls([1]))), expected["logits_1"], atol=1e-5)
    np.testing.assert_allclose(model.transform(store.subset([1])).toarray(), expected["codes_1"], atol=1e-4)
    assert (model.init, model.pull, model.encoder_decay) == ("anchors", 0.01, 0)
    np.testing.assert_allclose(model.weights_ @ model.centroids_ + model.relaxation_, model.components_, atol=1e-5)


def test_a_store_opened_by_a_relative_path_survives_a_change_of_directory(store, tmp_path, monkeypatch):
    monkeypatch.chdir(store.folder.parent)
    opened = asae.ActivationStore(store.folder.name)
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal(opened.image(3), store.image(3))


def test_a_subset_is_read_as_a_store_is(store):
    part = store.subset([7, 2, 20])
    assert (len(part), part.paths[1], part.labels) == (3, store.paths[2], ["cats", "cats", "dogs"])
    assert part.picture(-1) == store.picture(20)
    np.testing.assert_array_equal(part.image(0), store.image(7))
    np.testing.assert_array_equal(part.subset([1]).cls([0]), store.cls([2]))
