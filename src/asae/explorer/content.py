"""What the explorer shows for each concept, as plain JSON values."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asae.activations.store import ActivationStore
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.hull import HullMixin
from asae.images.folder import readable
from asae.scores import concepts
from asae.scores.reproducibility import TRUSTED_ABOVE, reproducibility

N_IMAGES, N_CLASSES, N_NEIGHBOURS, N_CENTROIDS = 6, 5, 6, 6


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _heat_text(heat: NDArray[np.float32], peak: float) -> str:
    """A byte a cell, row by row, without the zeros at the end."""
    levels = np.rint(255 * (heat / peak).clip(0, 1)).astype(np.uint8)
    return base64.b64encode(levels.tobytes().rstrip(b"\0")).decode()


def describe(
    models: Sequence[DictionaryEstimator], store: ActivationStore, scores: NDArray[np.float64] | None = None
) -> dict[str, Any]:
    """The concepts of `models[0]`. Any further models are other runs, for the reproducibility score."""
    model = models[0]
    scored_by = "|cos| with" if scores is None else "the lesser of |cos| and code correlation with"
    if scores is None and len(models) > 1:
        scores = reproducibility(models)
    found = concepts.survey(model, store, N_IMAGES)
    places = concepts.concept_map(model.components_)
    neighbours, cosines = concepts.nearest_concepts(model.components_, N_NEIGHBOURS)
    pairs = [(concept, int(image)) for concept, images in enumerate(found.top_images) for image in images if image >= 0]
    heat = dict(zip(pairs, concepts.heat_maps(model, store, pairs), strict=True))
    mixtures = _mixtures(model, store)

    entries = []
    for concept, (images, peaks) in enumerate(zip(found.top_images.tolist(), found.top_peaks, strict=True)):
        means = found.class_means[:, concept]
        entries.append(
            {
                "place": [_rounded(value) for value in places[concept]],
                "rate": _rounded(found.firing_rate[concept]),
                "peak": _rounded(peaks[0]),
                "score": None if scores is None else _rounded(scores[concept]),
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
    return {
        "title": f"{len(entries)} concepts of {readable(store.backbone).rstrip('/').rsplit('/', 1)[-1]}",
        "subtitle": f"{type(model).__name__}, {len(store)} images, {len(models)} run{'s' * (len(models) > 1)}",
        "scoredBy": scored_by,
        "trustedAbove": TRUSTED_ABOVE,
        "grid": list(store.grid),
        "classes": found.classes,
        "names": {image: readable(store.paths[image]) for image in sorted(shown)},
        "concepts": entries,
    }


def _mixtures(model: DictionaryEstimator, store: ActivationStore) -> list[dict[str, Any]]:
    """For each atom, its heaviest centroids as (image, token, weight), and where the rest of its weight is."""
    if not isinstance(model, HullMixin):
        return []
    tokens = concepts.nearest_tokens(model.centroids_, model, store)
    mixtures = []
    for row, background in zip(model.sparse_weights_, model.background_, strict=True):
        heaviest = np.argsort(-row.data, kind="stable")[:N_CENTROIDS]
        weights = row.data[heaviest] + background * model.centroid_shares_[row.indices[heaviest]]
        parts = [
            [*divmod(int(token), store.tokens_per_image), _rounded(weight)]
            for token, weight in zip(tokens[row.indices[heaviest]], weights, strict=True)
        ]
        mixtures.append({"parts": parts, "background": _rounded(background)})
    return mixtures
