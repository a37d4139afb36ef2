"""Names for concepts, against planted colours, and the `asae name` command."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import asae
from asae.activations.image_text import Judge
from asae.cli import main
from asae.errors import InputError
from asae.images.photographs import photograph
from asae.uses.naming import CROPS, accepted, crop_at_peak, crop_vectors, proposals, with_names
from asae.uses.vocabulary import BUILT_IN, MOST_PHRASES, read_vocabulary

AXES = np.eye(len(BUILT_IN) + 3, dtype=np.float32)
KNOWN = {phrase: AXES[index] for index, phrase in enumerate([*BUILT_IN, "Moss", "tarpaulin", "007"])}


class PlantedJudge:
    """Each phrase is an axis. A picture is its mean colour."""

    def phrases(self, phrases):
        return np.stack([KNOWN[phrase] for phrase in phrases])

    def pictures(self, pictures):
        return np.stack([np.asarray(picture).mean(axis=(0, 1)) for picture in pictures])


def crops_of(*shown):
    """Every crop is closest to "sky", as real ones are all close to some phrases."""
    noise = 0.01 * np.random.default_rng(len(set(shown))).standard_normal((len(shown), len(AXES)))
    return np.stack([KNOWN[phrase] for phrase in shown]) + 3 * KNOWN["sky"] + noise


@pytest.fixture(scope="module")
def model(store):
    return asae.ArchetypalSAE(12, top_k=2, max_steps=30, random_state=0).fit(store)


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_name_needs_six_crops_that_agree():
    crops = [
        crops_of(*["grass"] * 8),
        crops_of(*["fur"] * 6, "dog", "cat"),
        crops_of(*["wheel"] * 5, "car", "bus", "road"),
        crops_of(*["snow"] * 5),
        np.empty((0, 0)),
    ]
    table = proposals(crops, PlantedJudge())
    assert table.to_numpy().tolist() == [["grass", 8], ["fur", 6], ["wheel", 5], ["snow", 5], ["", 0]]
    assert accepted(table).tolist() == ["grass", "fur", "", "", ""]


def test_a_short_vocabulary_does_not_name_everything():
    crops = [crops_of(*[phrase] * 8) for phrase in ("Moss", "dog", "tarpaulin")]
    assert accepted(proposals(crops, PlantedJudge(), ["tarpaulin", "Moss"])).tolist() == ["Moss", "", "tarpaulin"]


@given(st.integers(1, 20), st.integers(1, 20), st.data())
def test_a_crop_holds_the_whole_of_the_strongest_token(rows, columns, data):
    heat = np.zeros((rows, columns))
    heat[data.draw(st.integers(0, rows - 1)), data.draw(st.integers(0, columns - 1))] = 1
    picture = Image.fromarray(np.kron(heat + 1, np.ones((16, 16))).astype(np.uint8))
    crop = np.asarray(crop_at_peak(picture, heat))
    assert (crop == 2).sum() == 256
    assert crop.min() > 0  # nothing from beyond the edge
    assert crop.shape == pytest.approx((max(5 * rows, 16), max(5 * columns, 16)), abs=1)


def test_crops_are_those_of_the_strongest_tokens(model, store):
    codes = model.transform(store).toarray().reshape(len(store), *store.grid, -1)
    for concept, seen in enumerate(crop_vectors(model, store, PlantedJudge())):
        peaks = codes[..., concept].max(axis=(1, 2))
        top = [image for image in np.argsort(-peaks)[:CROPS] if peaks[image]]
        expected = [np.mean(crop_at_peak(store.picture(i), codes[i, ..., concept]), axis=(0, 1)) for i in top]
        np.testing.assert_allclose(seen.ravel(), np.ravel(expected))


def test_copies_of_a_picture_count_once(model, pictures, tiny_vit, tmp_path):
    (tmp_path / "copies").mkdir()
    for number in range(12):
        shutil.copy(pictures / f"cats/000{2 * (number % 2)}.png", tmp_path / f"copies/{number}.png")
    copies = asae.extract(tmp_path / "copies", tiny_vit, out=tmp_path / "store", image_size=32)
    with pytest.raises(InputError, match="6 different images that agree, and there are 2"):
        crop_vectors(model, copies, PlantedJudge())


def test_naming_again_keeps_what_a_person_decided(tmp_path, saved):
    def proposed(name, agreeing):
        return pd.DataFrame({"proposed_name": name, "agreeing_crops": agreeing}, index=range(12))

    model = asae.load(saved)
    model.concepts_.loc[0, "name"] = "mine"
    model.concepts_ = with_names(model.concepts_.assign(note="kept"), proposed("007", [8] * 5 + [2] * 7))
    model.concepts_.loc[[1, 2], "name"] = ["changed", ""]
    model.save(saved)
    again = with_names(asae.load(saved).concepts_, proposed("moss", [8] * 4 + [2, 8] + [2] * 6))
    assert again["name"].tolist() == ["mine", "changed", "", "moss", "", "moss", *[""] * 6]
    assert set(again["note"]) == {"kept"}
    agreeing = with_names(again, proposed("mine", 8))
    assert with_names(agreeing, proposed("other", 8))["name"].tolist()[:4] == ["mine", "changed", "", "other"]


@pytest.mark.parametrize(
    "content", ["moss\ncrème\n", "\ufeffmoss\r\ncrème", " moss \n\n\tcrème\u00a0\nMOSS\n", "moss\rcrème\r"]
)
def test_a_vocabulary_reads_alike_however_it_was_saved(content, tmp_path):
    (tmp_path / "words.txt").write_bytes(content.encode())
    assert read_vocabulary(tmp_path / "words.txt") == ["moss", "crème"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\n \n", "has 0 phrases"),
        ("moss".encode("utf-16"), "not UTF-8"),
        ("moss".encode("utf-16-le"), "Line 1"),
        (b"moss\n" + b"long, " * 30, "Line 2"),
        ("\n".join(map(str, range(MOST_PHRASES + 1))).encode(), "has 20,001 phrases"),
    ],
    ids=range(5),
)
def test_a_bad_vocabulary_is_refused(content, cause, tmp_path):
    (tmp_path / "words.txt").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_vocabulary(tmp_path / "words.txt")


def test_the_command_writes_only_the_table(saved, store, pictures, tiny_judge, tmp_path):
    before = {file.name: file.read_bytes() for file in saved.glob("model*")}
    assert main(["name", str(saved), str(pictures), "--judge", tiny_judge, "--out", str(tmp_path / "copy")]) == 0
    assert not (saved / "concepts.csv").exists()
    (saved / "concepts.csv").write_text("concept,name,code\n3,=mine,007\n")
    assert main(["name", str(saved), str(store.folder), "--judge", tiny_judge]) == 0
    assert {file.name: file.read_bytes() for file in saved.glob("model*")} == before
    assert "3,'=mine,007," in (saved / "concepts.csv").read_text()
    table = asae.load(saved).concepts_
    assert table["name"].tolist() == accepted(table).mask(table.index == 3, "=mine").tolist()
    for folder in (saved, tmp_path / "copy"):
        assert asae.load(folder).concepts_["proposed_name"].dropna().isin(BUILT_IN).sum() > 6


def test_a_named_copy_can_be_made_again_and_keeps_what_was_typed_in_it(saved, store, tiny_judge, tmp_path):
    command = ["name", str(saved), str(store.folder), "--judge", tiny_judge, "--out", str(out := tmp_path / "copy")]
    assert main(command) == 0
    (out / "concepts.csv").write_text("concept,name\n3,mine\n")
    assert main(command) == 0
    assert "3,mine" in "".join(file.read_text() for file in out.rglob("concepts.csv"))


def test_the_command_says_what_it_cannot_do(saved, store, tiny_vit, tmp_path, capsys):
    for model, options, cause in (
        ("dinov2-small", [], "Give --out"),
        (saved, ["--judge", tiny_vit], "judge"),
        (saved, ["--vocabulary", tmp_path / "absent.txt"], "absent.txt"),
    ):
        assert main(["name", *map(str, [model, store.folder, *options])]) == 1
        assert cause in capsys.readouterr().err
    assert not (saved / "concepts.csv").exists()


def test_siglip_tells_real_photographs_apart():
    try:
        judge = Judge()
    except InputError as error:
        pytest.skip(str(error))
    shown = {"chelsea": "cat", "coffee": "cup", "flower": "flower", "brick": "brick"}
    fits = judge.pictures([photograph(name) for name in shown]) @ judge.phrases(list(shown.values())).T
    assert fits.argmax(axis=1).tolist() == [0, 1, 2, 3]
