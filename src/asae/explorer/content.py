"""What the explorer shows for each concept, as plain JSON values."""

import base64
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from asae.activations.store import ActivationStore
from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.hull import HullMixin
from asae.figures.pictures import SATURATION, heat_colours
from asae.runtime.files import readable
from asae.scores import concepts
from asae.scores.reproducibility import TRUSTED_ABOVE, reproducibility
from asae.scores.telling import telling_concepts

N_IMAGES, N_CLASSES, N_NEIGHBOURS, N_CENTROIDS, N_IN_IMAGE = 6, 5, 6, 6, 12
Scores: TypeAlias = NDArray[np.float64] | pd.DataFrame


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _heat_text(heat: NDArray[np.float32], peak: float) -> str:
    """A byte a cell, row by row, without the zeros at the end."""
    levels = np.rint(255 * (heat / peak).clip(0, 1)).astype(np.uint8)
    return base64.b64encode(levels.tobytes().rstrip(b"\0")).decode()


def describe(
    models: Sequence[DictionaryEstimator], store: ActivationStore, scores: Scores | None = None
) -> dict[str, Any]:
    """The concepts of `models[0]`. Any further models are other runs, for the reproducibility score."""
    model = models[0]
    scored_by = "in direction" if scores is None else "in direction and in where it fires"
    if scores is None and len(models) > 1:
        scores = reproducibility(models, details=True)
    table: pd.DataFrame | None = scores
    if scores is not None and not isinstance(scores, pd.DataFrame):
        table = pd.DataFrame({"score": scores, "split": False})
    names = concept_table.completed(model.concepts_, len(model.components_))["name"]
    found = concepts.survey(model, store, N_IMAGES)
    assert found.mean_strength is not None
    places = concepts.concept_map(model.components_)
    neighbours, cosines = concepts.nearest_concepts(model.components_, N_NEIGHBOURS)
    pairs = [(concept, int(image)) for concept, images in enumerate(found.top_images) for image in images if image >= 0]
    heat = dict(zip(pairs, concepts.heat_maps(model, store, pairs), strict=True))
    mixtures = _mixtures(model, store)

    entries = []
    for concept, (images, peaks) in enumerate(zip(found.top_images.tolist(), found.top_peaks, strict=True)):
        means, usual = found.class_means[:, concept], found.mean_strength[concept]
        in_top_images = np.mean([heat[concept, image].mean() for image in images if image >= 0] or 0)
        entries.append(
            {
                "name": names[concept],
                "usual": _rounded(usual),
                "clarity": _rounded(in_top_images * np.log(max(in_top_images / usual, 1)) if usual else 0),
                "place": [_rounded(value) for value in places[concept]],
                "rate": _rounded(found.firing_rate[concept]),
                "peak": _rounded(peaks[0]),
                "score": None if table is None else _rounded(table["score"].iloc[concept]),
                "split": table is not None and bool(table["split"].iloc[concept]),
                "images": [[image, _heat_text(heat[concept, image], peaks[0])] for image in images if image >= 0],
                "classes": [
                    [int(index), _rounded(means[index] / means.sum())]
                    for index in np.argsort(-means, kind="stable")[:N_CLASSES]
                    if means[index] > 0
                ],
                "near": [[int(j), _rounded(c)] for j, c in zip(neighbours[concept], cosines[concept], strict=True)],
                "mixture": mixtures[concept] if mixtures else None,
            }
        )
    shown = {image for _, image in pairs} | {part[0] for mixture in mixtures for part in mixture["parts"]}
    class_places = {label: place for place, label in enumerate(found.classes)}
    return {
        "title": f"{len(entries)} concepts of {Path(readable(store.backbone)).name.partition('@')[0]}",
        "subtitle": f"{type(model).__name__}, {len(store)} images, {len(models)} run{'s' * (len(models) > 1)}",
        "scoredBy": scored_by,
        "trustedAbove": TRUSTED_ABOVE,
        "heatColours": heat_colours().ravel().tolist(),
        "saturation": SATURATION,
        "grid": list(store.grid),
        "classes": found.classes,
        "names": {image: readable(store.paths[image]) for image in sorted(shown)},
        "labels": {image: class_places[store.labels[image]] for image in sorted(shown)},
        "concepts": entries,
    }


def describe_images(
    model: DictionaryEstimator, store: ActivationStore, content: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    """For each image that `content` shows, its most telling concepts, each with its peak and its heat map."""
    usual, images = np.array([concept["usual"] for concept in content["concepts"]]), list(content["names"])
    scores = [concept["score"] for concept in content["concepts"]]
    for image, maps in zip(images, concepts.picture_maps(model, store, images), strict=True):
        peaks = maps.max(axis=(1, 2))
        chosen = telling_concepts(maps, usual, N_IN_IMAGE, None if None in scores else scores)
        yield {
            "image": image,
            "firing": int(np.count_nonzero(peaks)),
            "concepts": [[one, _rounded(peaks[one]), _heat_text(maps[one].ravel(), peaks[one])] for one in chosen],
        }


def _mixtures(model: DictionaryEstimator, store: ActivationStore) -> list[dict[str, Any]]:
    """For each atom, its heaviest centroids as (image, token, weight), and where the rest of its weight is."""
    if not isinstance(model, HullMixin):
        return []
    tokens = concepts.nearest_tokens(model.centroids_, model, store)
    mixtures = []
    for row, background in zip(model.sparse_weights_, model.background_, strict=True):
        weights = row.data + background * model.centroid_shares_[row.indices]
        parts = [
            [*divmod(int(tokens[row.indices[slot]]), store.tokens_per_image), _rounded(weights[slot])]
            for slot in np.argsort(-weights, kind="stable")[:N_CENTROIDS]
            if weights[slot] > 0
        ]
        mixtures.append({"parts": parts, "background": _rounded(background)})
    return mixtures
