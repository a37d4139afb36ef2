"""The dictionaries that come with the package, on real weights and photographs that they never saw."""

from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

import asae
from asae.cli import main
from asae.errors import InputError
from asae.images.photographs import CREDITS, photograph
from asae.runtime.files import file_sha256
from asae.scores.reproducibility import TRUSTED_ABOVE
from asae.uses.naming import accepted
from asae.uses.pretrained import SHIPPED, load_or_pretrained

NAME, SECOND, THIRD = "dinov2-small", "dinov2-small-v2", "dinov2-small-v3"


@pytest.fixture(scope="module", params=[NAME, SECOND, THIRD])
def name(request):
    return request.param


@pytest.fixture(scope="module")
def shipped(name):
    return asae.pretrained(name)


def test_concept_numbers_never_change():
    weights = {file.parent.name: file_sha256(file)[:16] for file in SHIPPED.glob("*/*.safetensors")}
    assert weights == {NAME: "e94db71eff1a4a10", SECOND: "e2431efee7ce6afd", THIRD: "eaaebfeea5ee0527"}
    assert np.array_equal(asae.pretrained().components_, asae.pretrained(NAME).components_)


def test_the_readmes_figure_shows_the_shipped_file():
    model, shown = asae.pretrained(THIRD), pd.read_csv(ROOT / "docs/shipped_concepts.csv", keep_default_na=False)
    assert shown["name"].tolist() == model.concepts_.loc[shown["concept"], "name"].tolist()
    for title, tiles in shown.groupby("photograph"):
        shares = asae.explain(model, photograph(title)).shares
        assert shares[tiles["concept"]] == pytest.approx(tiles["share"].to_numpy(), rel=0.05)


def test_it_is_small_and_its_card_agrees_with_its_table(shipped, name):
    assert sum(file.stat().st_size for file in (SHIPPED / name).iterdir()) < (3e6 if name == THIRD else 10e6)
    assert list(shipped.concepts_.index) == list(range(len(shipped.components_)))
    scores, card = shipped.concepts_.filter(like="on_"), (SHIPPED / name / "README.md").read_text(encoding="utf-8")
    assert "on_halves" in scores
    assert scores.abs().le(1).all(axis=None)
    for column, share in (scores > TRUSTED_ABOVE).mean().items():
        assert f"{share:.0%} {column.replace('_', ' ')}" in card
    assert shipped.concepts_["name"].tolist() == accepted(shipped.concepts_).tolist()


def test_it_fits_the_backbone_that_it_names(shipped, name, tmp_path):
    (tmp_path / "photos").mkdir()
    for title in CREDITS:
        photograph(title).save(tmp_path / "photos" / f"{title}.png")
    store = asae.extract(tmp_path / "photos", "facebook/dinov2-small", out=tmp_path / "acts", precision="float32")
    tokens = np.concatenate([store.image(index) for index in range(len(store))])
    shuffled = tokens[:, np.random.default_rng(0).permutation(store.width)]
    assert shipped.score(tokens) > shipped.score(shuffled) + 0.1
    assert main(["explore", name, str(store.folder), "--out", str(tmp_path / "site")]) == 0
    assert f"{len(shipped.components_)} concepts of dinov2-small" in (tmp_path / "site/data.js").read_text()


def test_a_cat_is_explained_by_concepts_of_cats(shipped):
    found = asae.explain(shipped, photograph("chelsea"))
    strongest = shipped.concepts_.loc[found.concepts[:3], "first_class"]
    assert set(strongest) & {"cougar_face", "cougar_body", "wild_cat", "Leopards"}
    shown = shipped.concepts_.loc[found.telling(6)]
    assert set(shown["name"]) & {"cat", "big cat", "whiskers"}
    titles = [axes.get_title() for axes in found.plot().axes[1:]]
    plt.close("all")
    for title, concept in zip(titles, shown.itertuples(), strict=True):
        assert concept.name in title
        assert f"{concept.on_halves:.2f}" in title
    for concept in shipped.concepts_.loc[found.concepts].itertuples():
        assert ("most in" in found.notes[concept.Index]) == (concept.first_share > 0.5 and not concept.name)


def test_a_second_picture_is_explained_without_loading_the_backbone_again(shipped):
    first = asae.explain(shipped, photograph("coffee"))
    with mock.patch("asae.uses.explanation.Backbone", side_effect=AssertionError):
        np.testing.assert_array_equal(asae.explain(shipped, photograph("coffee")).maps, first.maps)


def test_a_saved_model_of_the_same_name_wins_but_another_folder_does_not(planted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / NAME).mkdir()
    assert "on_halves" in load_or_pretrained(folder.relative_to(tmp_path)).concepts_
    asae.SAE(4, top_k=2, max_steps=2).fit(planted[0]).save(folder)
    assert len(load_or_pretrained(folder.relative_to(tmp_path)).components_) == 4


@pytest.mark.parametrize("name", [NAME, SECOND], indirect=True)
def test_it_is_exported_by_name(shipped, name, tmp_path):
    assert main(["export", name, "--format", "saelens", "--out", str(tmp_path / "export")]) == 0
    assert f'"d_sae": {len(shipped.components_)}' in (tmp_path / "export/cfg.json").read_text()


def test_an_unknown_name_is_told_the_known_ones():
    with pytest.raises(InputError, match=f"'dinov2-base' comes with the package. It has: {NAME}, {SECOND}"):
        asae.pretrained("dinov2-base")


def test_a_pinned_revision_is_the_same_backbone_and_an_unknown_one_is_refused():
    model, picture = asae.pretrained(THIRD), photograph("coffee")
    pinned = asae.explain(model, picture, backbone="facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056")
    np.testing.assert_array_equal(pinned.maps, asae.explain(model, picture).maps)
    with pytest.raises(InputError, match="Could not load backbone 'facebook/dinov2-small@0000"):
        asae.explain(model, picture, backbone=f"facebook/dinov2-small@{'0' * 40}")
