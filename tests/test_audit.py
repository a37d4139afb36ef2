"""Class AP, and reproducibility given data."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score

import asae
from asae.scores.detection import average_precisions, class_ap


@pytest.fixture(scope="module")
def model(planted):
    return asae.SAE(32, top_k=3, init="anchors", max_steps=200, batch_size=256, random_state=0).fit(planted[0])


def with_rows(model, name, rows, values):
    changed = copy.deepcopy(model)
    getattr(changed, name)[rows] = values
    return changed


@given(st.integers(0, 1000), st.integers(1, 50))
def test_average_precisions_equal_scikit_learns_with_ties(seed, n_levels):
    rng = np.random.default_rng(seed)
    scores, labels = rng.integers(n_levels, size=(30, 4)).astype(float), rng.permutation(30) % 3
    expected = [[average_precision_score(labels == name, column) for column in scores.T] for name in range(3)]
    np.testing.assert_allclose(average_precisions(scores, labels, np.arange(3)), expected)


def test_class_ap_chooses_on_training_images_and_scores_on_the_others(store):
    model = asae.SAE(16, top_k=3, max_steps=20, random_state=0).fit(store)
    codes = np.array([model.transform(store.image(index)).toarray().mean(axis=0) for index in range(len(store))])
    labels, train, held_out, expected = np.array(store.labels), np.arange(0, 24, 2), np.arange(1, 24, 2), []
    for wanted in (labels == name for name in ("cats", "dogs")):
        best = np.argmax([average_precision_score(wanted[train], column[train]) for column in codes.T])
        expected.append(average_precision_score(wanted[held_out], codes[held_out, best]))
    assert class_ap(model, store.subset(train), store.subset(held_out)) == pytest.approx(np.mean(expected))
    assert np.isnan(class_ap(model, store.subset(range(12)), store.subset(range(12, 24))))


def test_with_data_a_concept_must_fire_alike_too(model, planted):
    silenced = with_rows(model, "encoder_bias_", [5], -1e6)
    np.testing.assert_allclose(asae.reproducibility([model, silenced]), 1, atol=1e-5)
    scores = asae.reproducibility([model, silenced], planted[0])
    assert scores[5] == 0
    assert np.delete(scores, 5).min() > 0.9
