"""How many atoms, active codes and centroids a fit gets, from its parameters and the data's shape."""

import math
from collections.abc import Mapping
from typing import Any

from asae.centroids.kmeans import check_centroid_count
from asae.errors import InputError

MOST_CENTROIDS = 32_000


def dictionary_sizes(
    n_tokens: int, width: int, n_components: int | None, top_k: int | None, n_centroids: int | None
) -> tuple[int, int]:
    """The numbers of atoms and of active codes."""
    most_atoms = min(5 * width, max(n_tokens // 8, top_k or 1), n_centroids or math.inf)
    n_atoms = n_components or int(most_atoms)
    l0 = top_k or max(1, min(32, n_atoms // 2))
    if l0 > n_atoms:
        raise InputError(f"top_k={l0} is more than the dictionary size, n_components={n_atoms}.")
    return n_atoms, l0


def centroid_count(n_tokens: int, n_atoms: int, wanted: int | None, per_atom: int, *, given: bool) -> int:
    n_centroids = wanted or min(max(min(per_atom * n_atoms, MOST_CENTROIDS), n_atoms), n_tokens)
    if n_atoms > n_centroids:
        raise InputError(
            f"n_components={n_atoms} is more than n_centroids={n_centroids} (with n_samples={n_tokens} "
            "tokens): each atom needs a centroid of its own to start from."
        )
    if not given:
        check_centroid_count(n_centroids, n_tokens)
    return n_centroids


def trains_all_of_w(settings: Mapping[str, Any]) -> bool:
    return settings.get("solver") == "dense"


def least_bytes(n_atoms: int, n_centroids: int, width: int, settings: Mapping[str, Any]) -> float:
    """A floor on a fit's memory, so that nothing is refused that could run."""
    n_encoders = ("activation" in settings) + settings.get("refinements", 0)
    # A trained matrix comes with its gradient and Adam's two moments.
    numbers = (4 + 4 * n_encoders + settings["n_snapshots"] / 2) * n_atoms * width + n_centroids * width
    numbers += 4 * n_atoms * n_centroids if trains_all_of_w(settings) else 0
    return 4 * (numbers + (0 if n_encoders else 2 * n_atoms**2))
