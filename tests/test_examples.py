"""Which concepts the figures show, how they are drawn, and the words that findings use."""

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import FunctionTransformer

import asae
from asae.figures.findings import compared, finding, standing
from asae.figures.pictures import overlay
from asae.scores import examples
from asae.scores.concepts import ConceptSurvey, survey
from asae.scores.identifiability import STRONGEST, benchmark

N_IMAGES = 200


def survey_of(peaks, rates):
    """From each concept's peak in each image."""
    order = np.argsort(-peaks, axis=1)[:, : examples.WITNESSES]
    top = np.take_along_axis(peaks, order, axis=1)
    return ConceptSurvey(rates, np.where(top > 0, order, -1), top, peaks.sum(axis=1), [], np.zeros((0, len(peaks))))


@pytest.fixture(params=range(3))
def zoo(request):
    """Three families of four object concepts, and tighter ones of backgrounds and of single pictures."""
    rng, family = np.random.default_rng(request.param), np.arange(24) // 4
    atoms = np.eye(32)[family] + np.where(family < 3, 0.1, 0.01)[:, None] * rng.standard_normal((24, 32))
    peaks = rng.uniform(0.8, 1, (24, N_IMAGES))
    peaks[:12] *= np.arange(N_IMAGES) // 20 == family[:12, None]
    peaks[20:, :-1] *= 0.001
    rates = np.r_[np.tile([0.02, 0.02, 0.05, 0.05], 3), [0.1] * 8, [0.0001] * 4]
    return atoms.astype(np.float32), survey_of(peaks, rates)


def test_clusters_are_of_objects_and_not_of_backgrounds_or_single_pictures(zoo):
    clusters = examples.tight_clusters(*zoo, N_IMAGES, count=3, size=4)
    assert sorted(sorted(cluster) for cluster in clusters) == np.arange(12).reshape(3, 4).tolist()


def test_selective_concepts_are_rare_attested_and_unlike_each_other(zoo):
    assert examples.is_well_attested(zoo[1]).tolist() == [True] * 20 + [False] * 4
    chosen = examples.selective_concepts(zoo[1], N_IMAGES, count=3)
    assert sorted(concept // 2 for concept in chosen) == [0, 2, 4]  # one of each family's two rare ones


def test_concepts_at_the_border_give_way(zoo):
    atoms, found = zoo
    found.outwardness = np.where(np.arange(24) % 2, -0.1, 0.1)
    assert sorted(examples.selective_concepts(found, N_IMAGES, count=3)) == [1, 5, 9]
    assert sorted(np.concatenate(examples.tight_clusters(atoms, found, N_IMAGES, 3, 2))) == [1, 3, 5, 7, 9, 11]


def test_a_silent_or_tiny_dictionary_still_gives_examples():
    found = survey_of(np.zeros((2, N_IMAGES)), np.zeros(2))
    assert sorted(examples.selective_concepts(found, N_IMAGES, count=4)) == [0, 1]
    assert sorted(examples.tight_clusters(np.eye(2, dtype=np.float32), found, N_IMAGES, 3, 4)[0]) == [0, 1]


def test_typical_concepts_stand_at_the_quantiles():
    scores = np.random.default_rng(0).permutation(101)
    assert scores[examples.at_quantiles(scores, [0.25, 0.5, 0.75])].tolist() == [25, 50, 75]


def test_class_margins_equal_the_dense_formula(store):
    model = asae.SAE(16, top_k=3, max_steps=30, random_state=0).fit(store)
    strengths = model.transform(store).toarray() * np.linalg.norm(model.components_, axis=1)
    by_image = strengths.reshape(len(store), -1, 16).mean(axis=1)
    margins = examples.class_margins(survey(model, store), store.labels[0])
    np.testing.assert_allclose(margins, by_image[:12].mean(axis=0) - by_image[12:].mean(axis=0), atol=1e-5)


def test_the_benchmark_says_where_and_how_cleanly_a_concept_fires():
    codes, present = np.array([[0.0, 1, 9, 7, 8, 2, 6]]).T, np.array([[1, 0, 1, 1, 1, 0, 1]]).T
    [row] = benchmark([FunctionTransformer()], (codes, present), (codes, present))
    assert [row[name] for name in STRONGEST] == [2, 4, 3]
    assert row["accuracy"] == 6 / 7


@pytest.mark.parametrize("shade", [(255, 128, 0), (230, 0, 160), (255, 255, 255), (0, 0, 0)])
def test_the_overlay_shows_on_any_colour_and_keeps_the_picture_elsewhere(shade):
    picture, heat = np.full((160, 160, 3), shade, np.uint8), np.zeros((8, 8))
    heat[1:5, 1:7] = 3
    shown = overlay(picture, heat).astype(int)
    quiet = overlay(picture, 0 * heat)
    np.testing.assert_array_equal(shown[130:], quiet[130:])
    assert np.abs(shown - quiet)[35:85, 35:125].sum(axis=2).min() > 80
    assert np.abs(overlay(picture, heat + 30).astype(int) - quiet).sum(axis=2).min() > 80  # it fires everywhere
    np.testing.assert_array_equal(overlay(picture, heat, peak=60), quiet)


def test_the_overlay_keeps_contrast_where_the_concept_is_quiet():
    stripes = np.zeros((32, 32, 3), np.uint8)
    stripes[::2] = 255
    assert np.ptp(overlay(stripes, np.zeros((4, 4)))) > 100


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ([3, 4], [1, 2], "above"),
        ([1, 2], [3, 4, np.nan], "below"),
        ([1, 9], [2, 3], "not clearly apart from"),
        ([1.0002, 1.0002], [1, 1], "not clearly apart from"),
        ([9], [1, 2], "measured too few times to rank against"),
    ],
)
def test_a_finding_ranks_only_what_every_run_agrees_on(first, second, words):
    assert standing(first, second) == words


def test_a_finding_keeps_users_text_as_text():
    assert compared(pd.Series([np.nan]), pd.Series([1.0]), "TopK") == "not measurable here"
    assert r"\<b\>my\_model\$" in finding("demo", "<b>my_model$").data
