"""The collages behind the identifiability benchmark, as a study keeps them."""

import numpy as np

from asae.study import Lab, collage_sets, contests, prepare_collages


def test_collages_are_composed_again_only_if_they_would_differ_or_one_is_gone(study, monkeypatch):
    lab, written, write = Lab(), [], contests.write_collages
    monkeypatch.setattr(Lab, "extract", lambda *_, **__: None)
    monkeypatch.setattr(contests, "write_collages", lambda *given: written.append(given) or write(*given))
    theme, objects = next(iter(collage_sets(lab).items()))

    first, second = (prepare_collages(lab, {theme: objects})[theme] for _ in range(2))
    assert len(written) == 1
    np.testing.assert_array_equal(first, second, strict=True)

    next(lab.cache.glob("collages/set*/*.jpg")).unlink()
    prepare_collages(lab, {theme: objects})
    assert len(written) == 2

    name = next(iter(objects))
    prepare_collages(lab, {theme: objects | {name: objects[name].rotate(90)}})
    prepare_collages(lab, {theme: objects})
    monkeypatch.setattr(Lab, "collage_pixels", 64)
    prepare_collages(lab, {theme: objects})
    assert len(written) == 5
