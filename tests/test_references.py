"""The two benchmarks' references and rules, against brute force and planted answers."""

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

import asae
from asae.activations.backbone import Backbone
from asae.scores.identifiability import accuracies_at, benchmark
from asae.scores.plausibility import head_scores, predicted_classes, present_classes
from asae.scores.supervised import FromObjects, LinearProbe
from asae.study.contests import pooled


@pytest.fixture(scope="module")
def mixtures():
    rng = np.random.default_rng(0)
    present = rng.random((800, 10)).argsort(axis=1) < 4
    X = StandardScaler().fit_transform(present @ rng.normal(size=(10, 40)) + 0.3 * rng.normal(size=(800, 40)))
    return (X[:400], present[:400]), (X[400:], present[400:])


def accuracy(candidate, train, test, rule="held_out_rule"):
    return np.mean([row[rule] for row in benchmark([candidate], train, test)])


def test_the_references_find_planted_objects_and_pca_does_not(mixtures):
    told = FromObjects("ArchetypalSAE", {"init": "centroids", "top_k": 4, "max_steps": 0, "random_state": 0})
    assert accuracy(LinearProbe(), *mixtures) > 0.99
    assert accuracy(told, *mixtures) > 0.85 > accuracy(PCA(10), *mixtures)


def test_the_probe_learns_nothing_from_the_scored_half(mixtures):
    (X, present), test = mixtures
    assert accuracy(LinearProbe(), (X, np.random.default_rng(0).permutation(present)), test) < 0.65


def test_restricted_thresholds_equal_brute_force_and_never_beat_the_full_search(mixtures):
    rng = np.random.default_rng(1)
    Z, Y, levels = rng.integers(4, size=(30, 3)).astype(float), rng.random((30, 2)) < 0.4, rng.integers(4, size=(2, 3))
    expected = [max(np.mean((Z[:, unit] > level[unit]) == y) for unit in range(3) for level in levels) for y in Y.T]
    np.testing.assert_allclose(accuracies_at(Z, Y, levels), expected)
    for row in benchmark([PCA(10)], *mixtures):
        assert max(row["percentile_rule"], row["firing_rule"]) <= row["paper_rule"] + 1e-12


def test_pooling_reduces_each_image_alone(store):
    images = np.array([3, 20, 7])
    for pooling, reduce in (("mean", np.mean), ("max", np.max)):
        expected = [reduce(store.image(index), axis=0) for index in images]
        np.testing.assert_allclose(pooled(store, images, pooling), expected, atol=1e-6)
    np.testing.assert_array_equal(pooled(store, images, "cls"), store.cls(images))


def test_present_classes_are_those_that_the_network_predicts(store, tiny_vit):
    model = Backbone(tiny_vit, 32)
    pixels = model.normalise([np.asarray(store.picture(index)) for index in range(len(store))])
    with torch.no_grad():
        expected = model.network.logits(pixels).argmax(dim=1).numpy()
    images = store.subset(range(len(store)))
    np.testing.assert_array_equal(predicted_classes(images), expected)
    assert present_classes(images, 1).tolist() == sorted(set(expected))
    assert present_classes(images, np.bincount(expected).max() + 1).tolist() == []


def test_a_dictionary_is_not_blamed_for_absent_classes(store):
    model = asae.SAE(4, top_k=1, max_steps=0, random_state=0).fit(store)
    classes = torch.eye(24)[:8]
    model.components_ = classes[:4].numpy() / model.scale_
    assert head_scores(model, classes, np.arange(4)) == pytest.approx({"plausibility": 0.5, "present": 1})
    assert np.isnan(head_scores(model, classes, np.arange(0))["present"])
