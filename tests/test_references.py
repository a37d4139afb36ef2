"""The two benchmarks' references and rules, against brute force and planted answers."""

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

from asae.activations.backbone import Backbone
from asae.scores.identifiability import LinearProbe, benchmark
from asae.scores.plausibility import predicted_classes


@pytest.fixture(scope="module")
def mixtures():
    rng = np.random.default_rng(0)
    present = rng.random((800, 10)).argsort(axis=1) < 4
    X = StandardScaler().fit_transform(present @ rng.normal(size=(10, 40)) + 0.3 * rng.normal(size=(800, 40)))
    return (X[:400], present[:400]), (X[400:], present[400:])


def accuracy(candidate, train, test, rule="held_out_accuracy"):
    return np.mean([row[rule] for row in benchmark([candidate], train, test)])


def test_the_probe_finds_planted_objects_and_pca_does_not(mixtures):
    assert accuracy(LinearProbe(), *mixtures) > 0.99 > 0.85 > accuracy(PCA(10), *mixtures)


def test_the_probe_learns_nothing_from_the_scored_half(mixtures):
    (X, present), test = mixtures
    assert accuracy(LinearProbe(), (X, np.random.default_rng(0).permutation(present)), test) < 0.65


def test_present_classes_are_those_that_the_network_predicts(store, tiny_vit):
    model = Backbone(tiny_vit, 32)
    pixels = model.normalise([np.asarray(store.picture(index)) for index in range(len(store))])
    with torch.no_grad():
        expected = model.network.logits(pixels).argmax(dim=1).numpy()
    images = store.subset(range(len(store)))
    np.testing.assert_array_equal(predicted_classes(images), expected)
