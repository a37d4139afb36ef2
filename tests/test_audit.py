"""Disjoint halves, class AP, and reproducibility given data."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score

import asae
from asae.scores.comparison import promise_scores
from asae.scores.detection import average_precisions, class_ap
from asae.study.methods import PRIMED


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


def test_promise_counts_trusted_concepts_that_return(model, planted):
    noise = np.random.default_rng(1).standard_normal((8, 48))
    again, elsewhere = (with_rows(model, "components_", rows, noise) for rows in (range(8), range(6, 14)))
    scores = promise_scores([model, again, elsewhere], planted[0])
    found = [scores[name] for name in ("trusted_by_atoms", "trusted_by_atoms_return", "others_by_atoms_return")]
    assert found == pytest.approx([24 / 32, 18 / 24, 6 / 8])


def test_disjoint_runs_share_no_image_and_only_pairs_are_compared(lab):
    train, halves = set(lab.train(lab.lead).images), [set(lab.half(lab.lead, run).images) for run in range(4)]
    for first, second in (halves[:2], halves[2:]):
        assert (first | second, first & second) == (train, set())
    assert halves[0] not in halves[2:]
    assert set(lab.half(lab.lead, 0, 0.5).images) < halves[0]

    series = lab.series(lab.lead, PRIMED, "disjoint")
    models = lab.models(series)
    for model, half in zip(models, halves, strict=True):
        tokens = np.concatenate([lab.store(lab.lead).image(image) for image in half])
        np.testing.assert_allclose(model.mean_, tokens.mean(axis=0), atol=1e-5)
    measured = lab.measure([series], pairs=lab.agreement).query("metric == 'stability'")["value"]
    np.testing.assert_allclose(measured, [asae.reproducibility(pair).mean() for pair in (models[:2], models[2:])])

    first, again, elsewhere = lab.models(lab.with_reruns(series))[3:]
    assert len({run.random_state for run in (*models, again)}) == 5
    np.testing.assert_array_equal([first.mean_, again.mean_, elsewhere.mean_], [models[i].mean_ for i in (2, 2, 3)])
