"""Rules that pick which concepts to show, so that no one picks the flattering ones."""

import numpy as np
from numpy.typing import NDArray

from asae.scores.concepts import ConceptSurvey, nearest_concepts

WITNESSES = 10  # images that must show a concept before we do


def at_quantiles(scores: NDArray[np.floating], quantiles: list[float]) -> NDArray[np.int64]:
    """The concepts that stand at these places in the order of their scores."""
    return np.argsort(scores, kind="stable")[np.rint(np.multiply(quantiles, len(scores) - 1)).astype(int)]


def class_margins(found: ConceptSurvey, name: str) -> NDArray[np.float32]:
    """Each concept's mean strength in a class, less that in the other class where it is strongest.

    A background that the class shares with any one other class therefore counts for nothing.
    """
    own = found.classes.index(name)
    return found.class_means[own] - np.delete(found.class_means, own, axis=0).max(axis=0, initial=0)


def is_well_attested(found: ConceptSurvey) -> NDArray[np.bool_]:
    """It fires at a quarter of the mean rate or more, and reaches half of its peak in every surveyed top image."""
    is_widespread = found.top_peaks[:, -1] > 0.5 * found.top_peaks[:, 0]
    return is_widespread & (found.firing_rate >= 0.25 * found.firing_rate.mean())


def _fitness_to_show(found: ConceptSurvey) -> NDArray[np.int64]:
    """2 for a well-attested concept, and 3 if it also lies inward, where photographers put the subject."""
    return is_well_attested(found) * (2 + (np.asarray(found.outwardness) <= 0))


def selectivity(found: ConceptSurvey, n_images: int) -> NDArray[np.float64]:
    """How far a concept's last top image stands above the mean of all images after it: 1 if those are silent."""
    rest = (found.peak_sums - found.top_peaks.sum(axis=1)).clip(min=0) / max(n_images - found.top_peaks.shape[1], 1)
    return np.where(found.top_peaks[:, -1] > 0, 1 - rest / found.top_peaks[:, -1].clip(min=1e-9), 0)


def selective_concepts(found: ConceptSurvey, n_images: int, count: int) -> list[int]:
    """The most selective of the rarest quarter of the well-attested concepts.

    Commoner ones tend to name a whole scene and not a place in it. No two share a top image, if that can be.
    """
    is_attested = is_well_attested(found)
    is_rare = found.firing_rate <= np.quantile(found.firing_rate[is_attested | ~is_attested.any()], 0.25)
    merit, chosen = selectivity(found, n_images) + 4 * _fitness_to_show(found) + 2 * is_rare, []
    for _ in range(min(count, len(merit))):
        chosen.append(best := int(merit.argmax()))
        merit -= np.isin(found.top_images, found.top_images[best]).any(axis=1)
        merit[best] = -np.inf
    return chosen


def tight_clusters(
    atoms: NDArray[np.float32], found: ConceptSurvey, n_images: int, count: int, size: int
) -> list[NDArray[np.int64]]:
    """Concepts with their nearest neighbours, tightest first, among those fit to show in the selective half.

    No two clusters share a concept or a top image, if that can be. A dictionary with too few such concepts makes up
    their number with its next best.
    """
    selective = selectivity(found, n_images)
    fitness = _fitness_to_show(found)
    n_fit = ((fitness == 3) & (selective >= np.median(selective))).sum()
    pool = np.argsort(-(selective + 2 * fitness), kind="stable")[: max(n_fit, count * size)]
    neighbours, cosines = nearest_concepts(atoms[pool], size - 1)
    groups, clusters = pool[np.column_stack([np.arange(len(pool)), neighbours])], []
    tightness = cosines.sum(axis=1)
    for _ in range(count):
        clusters.append(members := groups[tightness.argmax()])
        shares_an_image = np.isin(found.top_images[groups], found.top_images[members]).any(axis=(1, 2))
        tightness -= size * (shares_an_image + 2 * np.isin(groups, members).any(axis=1))
    return clusters
