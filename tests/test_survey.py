"""Surveys, against the estimator's own codes, brute force and scikit-learn."""

import errno
import shutil
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from torch import nn

import asae
from asae.cli import main
from asae.errors import InputError
from asae.scores import image_tables

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def model(store):
    return asae.ArchetypalSAE(12, top_k=2, max_steps=30, random_state=0).fit(store)


@pytest.fixture
def survey(model, store, monkeypatch):
    """In many small blocks, and of three classes."""
    monkeypatch.setattr(image_tables, "CELLS_AT_ONCE", 100)
    monkeypatch.setattr(image_tables, "block_rows", lambda _: 5 * store.tokens_per_image)
    found = asae.survey(model, store)
    found.labels[::3] = "owls"
    return found


def strengths(model, store):
    codes = model.transform(store).toarray().reshape(len(store), -1, len(model.components_))
    return codes * np.linalg.norm(model.components_, axis=1)


def test_the_tables_are_those_of_the_codes(survey, model, store):
    assert list(survey.scores.index) == store.paths
    np.testing.assert_allclose(survey.scores, strengths(model, store).max(axis=1), rtol=1e-4)
    np.testing.assert_allclose(survey.means, strengths(model, store).mean(axis=1), rtol=1e-4)
    np.testing.assert_allclose(survey.pooled, [store.image(i).mean(axis=0) for i in range(len(store))], atol=1e-5)
    for concept, scores in survey.scores.items():
        assert list(survey.top_images(concept, 20)) == list(scores[scores > 0].nlargest(20).index)
    part = asae.survey(model, store.subset([7, 2]))
    pd.testing.assert_frame_equal(part.scores, survey.scores.iloc[[7, 2]])


def test_the_tables_are_mapped_and_never_copied(survey):
    assert np.shares_memory(survey.scores.to_numpy(), survey._peaks)
    assert isinstance(survey._peaks.base, np.memmap)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=12))
def test_a_threshold_leaves_the_least_variance_within_its_sides(scores):
    scores = np.array(scores, np.float32)
    [threshold] = image_tables.two_group_thresholds(scores[:, None])

    def within(cut):
        return sum(len(side) * side.var() for side in (scores[scores > cut], scores[scores <= cut]) if len(side))

    assert within(threshold) == pytest.approx(min(map(within, scores)), abs=1e-3)
    assert (scores > threshold).any() == scores.any()


def test_a_contrast_has_scikit_learns_auc_and_follows_edited_thresholds(survey):
    survey.thresholds[3] = -1
    table, owls = survey.contrast("owls"), survey.labels == "owls"
    assert (table["in_class"] - table["in_rival"]).is_monotonic_decreasing
    for concept, row in table.iterrows():
        shares = {label: survey.has(concept)[survey.labels == label].mean() for label in ("cats", "dogs")}
        assert row["in_rival"] == max(shares.values()) == shares.get(row["rival"], 0)
        assert row["auc"] == pytest.approx(roc_auc_score(owls, survey.scores[concept]))
        assert (row["in_class"], row["elsewhere"]) == (
            survey.has(concept)[owls].mean(),
            survey.has(concept)[~owls].mean(),
        )
    assert table.loc[3, "elsewhere"] == 1


def test_a_named_rival_is_the_rival_for_every_concept(survey):
    table, pair = survey.contrast("owls", rival="dogs"), survey.labels[survey.labels != "cats"]
    assert (table["in_class"] - table["in_rival"]).is_monotonic_decreasing
    for concept, row in table.iterrows():
        assert (row["rival"], row["in_rival"]) == ("dogs", survey.has(concept)[survey.labels == "dogs"].mean())
        assert row["auc"] == pytest.approx(roc_auc_score(pair == "owls", survey.scores[concept][pair.index]))
    head, logits = scikit_head(survey, LogisticRegression(), survey.labels)
    cats, _, owls = logits(survey.pooled[survey.labels == "owls"]).mean(axis=0)
    assert survey.reliance(head, "owls", rival="cats").attrs["margin"] == pytest.approx(owls - cats, abs=1e-4)


def test_a_backbones_own_head_takes_its_class_names(pictures, tmp_path):
    store = asae.extract(pictures, "timm/resnet18.a1_in1k", out=tmp_path, image_size=64)
    survey = asae.survey(asae.SAE(8, max_steps=5, random_state=0).fit(store), store)
    survey.labels[:12] = "tabby"
    by_index = survey.reliance(store.head, "tabby", target=281, rival=124)
    for names in ({"rival": "crayfish"}, {"target": "Tabby cat", "rival": "crawdad"}):
        pd.testing.assert_frame_equal(survey.reliance(store.head, "tabby", **names), by_index)


def torch_head(survey, n_outputs=3):
    torch.manual_seed(0)
    head = nn.Sequential(nn.Dropout(), nn.Linear(survey.pooled.shape[1], n_outputs))
    return head, lambda rows: head[1](torch.tensor(rows, dtype=torch.float32)).detach().numpy()


def scikit_head(survey, head, labels):
    return head.fit(survey.pooled, labels), head.decision_function


HEADS = {
    "torch": torch_head,
    "pipeline": lambda one: scikit_head(one, make_pipeline(StandardScaler(), LogisticRegression()), one.labels),
    "coded classes": lambda one: scikit_head(one, RidgeClassifier(), pd.factorize(one.labels, sort=True)[0]),
}


@pytest.mark.parametrize("kind", HEADS)
def test_a_part_is_what_the_margin_loses_without_the_concept(survey, model, store, kind):
    head, logits = HEADS[kind](survey)
    table, dogs = (
        survey.reliance(head, "dogs", target=None if kind == "pipeline" else 1),
        (survey.labels == "dogs").to_numpy(),
    )
    codes = model.transform(store).toarray().reshape(len(store), -1, 12).mean(axis=1)[dogs]
    before = logits(survey.pooled[dogs])
    rivals = np.where(before[:, 0] > before[:, 2], 0, 2)

    def margin(rows):
        return (logits(rows)[:, 1] - logits(rows)[np.arange(len(rows)), rivals]).mean()

    assert table.attrs["margin"] == pytest.approx(margin(survey.pooled[dogs]), abs=1e-4)
    for concept, atom in enumerate(model.components_ * model.scale_):
        without = margin(survey.pooled[dogs] - np.outer(codes[:, concept], atom))
        assert table.loc[concept, "part"] == pytest.approx(table.attrs["margin"] - without, abs=1e-4)


def test_the_order_of_a_heads_outputs_is_asked_for_where_it_is_in_doubt(survey):
    with pytest.raises(InputError, match=r"mostly puts 'dogs' in other outputs.*target="):
        survey.reliance(
            RidgeClassifier(alpha=1e-6).fit(survey.pooled, 2 - survey.labels.rank(method="dense") % 3), "dogs"
        )
    survey.labels[:] = [str(index % 12) for index in range(24)]
    with pytest.raises(InputError, match="target="):
        survey.reliance(torch_head(survey, 12)[0], "2")
    head, logits = scikit_head(survey, RidgeClassifier(alpha=1e-6), survey.labels.astype(int))
    assert logits(survey.pooled[survey.labels == "2"]).argmax(axis=1).tolist() == [2, 2]
    pd.testing.assert_frame_equal(survey.reliance(head, "2"), survey.reliance(head, "2", target=2))


def test_a_store_of_another_kind_of_token_is_refused(model, pictures, tiny_vit, tmp_path):
    with pytest.raises(InputError, match="fitted on patch tokens, and these are cls"):
        asae.survey(model, asae.extract(pictures, tiny_vit, out=tmp_path, image_size=32, tokens="cls"))


def test_every_class_is_contrasted_from_one_ranking(survey):
    with mock.patch.object(image_tables, "rankdata", wraps=image_tables.rankdata) as ranking:
        survey.contrast("owls")
        ranking.reset_mock()
        survey.contrast("cats")
    assert not ranking.called


def test_a_full_disk_is_an_error_that_names_it(model, store):
    full = mock.patch("os.posix_fallocate", side_effect=OSError(errno.ENOSPC, "No space"), create=True)
    with full, pytest.raises(OSError, match="Set TMPDIR"):
        asae.survey(model, store)


def test_a_head_of_two_classes_has_one_output(model, store):
    survey = asae.survey(model, store)
    head, lead = scikit_head(survey, LogisticRegression(), survey.labels)
    for label, sign in (("cats", -1), ("dogs", 1)):
        expected = sign * lead(survey.pooled[survey.labels == label]).mean()
        assert survey.reliance(head, label).attrs["margin"] == pytest.approx(expected, abs=1e-4)


def test_a_match_has_the_highest_correlation_on_the_same_images(survey, pictures, tiny_vit, tmp_path):
    renamed = shutil.copytree(pictures, tmp_path / "pictures")
    (renamed / "cats").rename(renamed / "zebras")
    store = asae.extract(renamed, tiny_vit, out=tmp_path / "acts", image_size=32, layer=0, tokens="pooled")
    other = asae.survey(asae.SAE(5, top_k=2, max_steps=5, random_state=0).fit(store), store.subset(range(20)))
    theirs = other.scores.rename(lambda path: path.replace("zebras", "cats"))
    alike = pd.DataFrame({one: survey.scores.corrwith(theirs[one]) for one in theirs}).fillna(0)
    table = survey.match(other).sort_index()
    np.testing.assert_allclose(table["correlation"], alike.max(axis=1), atol=1e-6)
    for concept, row in table.dropna().iterrows():
        assert row["match"] == alike.loc[concept].idxmax()
        assert row["mutual"] == (alike[row["match"]].idxmax() == concept)


def test_a_plot_shows_the_top_images_of_a_subset(model, store):
    survey = asae.survey(model, store.subset(range(23, 0, -2)))
    concept = survey.scores.sum().idxmax()
    figure = survey.plot([concept], 3)
    assert [axes.get_title() for axes in figure.axes[1:]] == list(survey.labels[survey.top_images(concept, 3)])
    plt.close(figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda one: one.contrast("owl"), "No image is of class 'owl'. The classes include 'owls'"),
        (lambda one: one.contrast("owls", rival="owls"), "another class"),
        (lambda one: one.top_images(12), "ids are 0 to 11"),
        (lambda one: one.plot(range(12), 100), "1 to 600"),
        (lambda one: one.match(one.model), "two surveys"),
        (lambda one: one.match(asae.survey(one.model, one.images.subset([0, 1]))), "share 2 images"),
        (lambda one: one.reliance(SVC().fit(one.pooled, one.labels), "owls"), "not linear"),
        (lambda one: one.reliance(KNeighborsClassifier(), "owls"), "linear classifier"),
        (lambda one: one.reliance(nn.Linear(5, 3), "owls"), "cannot read mean tokens of 24 features"),
        (lambda one: one.reliance(torch_head(one, 7)[0], "owls"), "target="),
        (lambda one: one.reliance(one.images.store.head, "owls", target=0), "reads the cls token"),
        (lambda one: asae.survey(one.model, one.pooled), "needs a store"),
    ],
)
def test_mistakes_are_named(survey, call, message):
    with pytest.raises(InputError, match=message):
        call(survey)


@pytest.mark.parametrize("source", ["images", "store", "one class"])
def test_the_command_writes_the_surveys_tables(model, store, own_pictures, tmp_path, monkeypatch, source):
    monkeypatch.setattr(image_tables, "CELLS_AT_ONCE", 100)
    model.save(tmp_path / "model")
    (own_pictures / "cats").rename(own_pictures / "=cats")
    given = {"images": own_pictures, "store": store.folder, "one class": own_pictures / "dogs"}[source]
    assert main(["survey", str(tmp_path / "model"), str(given), "--out", str(tmp_path / "out")]) == 0
    scores, contrasts = (pd.read_csv(tmp_path / f"out/{name}.csv", index_col=0) for name in ("scores", "contrasts"))
    expected = asae.survey(model, store).scores[-len(scores) :]
    assert len(scores) == (12 if source == "one class" else 24)
    assert np.isclose(scores.drop(columns="label"), expected, rtol=0.02).mean() > 0.97  # the store has 16 bits
    assert set(contrasts.index) == {"images": {"'=cats", "dogs"}, "store": {"cats", "dogs"}, "one class": set()}[source]
    assert (tmp_path / "out/concepts.png").stat().st_size > 10_000
