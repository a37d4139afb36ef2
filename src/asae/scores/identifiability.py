"""Does one code, above one threshold, tell whether an object is in the picture?"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from asae.errors import InputError
from asae.scores.arrays import finite, matrix


class Detectors(NamedTuple):
    """For each object, the unit and threshold that detect it best."""

    units: NDArray[np.int64]
    thresholds: NDArray[np.float64]

    def accuracies(self, Z: Any, Y: Any) -> NDArray[np.float64]:
        fired = finite(matrix(Z, "Z")[:, self.units], "Z") > self.thresholds
        return (fired == (finite(matrix(Y, "Y"), "Y") > 0)).mean(axis=0)


def best_detectors(Z: Any, Y: Any) -> Detectors:
    """Search every unit and every threshold that changes a prediction."""
    codes, labels = matrix(Z, "Z"), finite(matrix(Y, "Y"), "Y")
    if codes.shape[0] != len(labels):
        raise InputError(f"Z has {codes.shape[0]} rows and Y has {len(labels)}.")
    if not np.isin(labels, (0, 1)).all():
        raise InputError("Y must hold 0 or 1 for each image and object.")
    codes = codes if isinstance(codes, np.ndarray) else codes.tocsc()
    # Gains are counted against "always present", which the threshold −∞ gives.
    gains = np.zeros(labels.shape[1])
    best = Detectors(np.zeros(len(gains), dtype=np.int64), np.full(len(gains), -np.inf))
    for unit in range(codes.shape[1]):
        values = finite(codes[:, [unit]], "Z")[:, 0]
        order = np.argsort(values)
        ends = np.flatnonzero(np.append(np.diff(values[order]) > 0, True))
        gain = np.cumsum(1 - 2 * labels[order], axis=0)[ends]
        # Halfway to the next value carries over best to unseen data.
        levels = values[order][ends]
        cuts = np.append((levels[:-1] + levels[1:]) / 2, np.inf)
        better = gain.max(axis=0) > gains
        best.units[better], best.thresholds[better] = unit, cuts[gain.argmax(axis=0)][better]
        gains = np.maximum(gains, gain.max(axis=0))
    return best
