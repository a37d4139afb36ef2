"""What the stability audit measures, on every backbone alike."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from asae.dictionaries.estimator import DictionaryEstimator
from asae.scores import metrics
from asae.scores.comparison import audit_pairs, drift, ood_score, splice_agreement
from asae.scores.detection import class_ap
from asae.study.grid import Series
from asae.study.lab import Lab


def _each_run(lab: Lab, model: DictionaryEstimator, backbone: str) -> dict[str, float]:
    held_out = lab.held_out(backbone, capped=True)
    return model.summarise(held_out) | {
        "ood_score": ood_score(model, lab.train(backbone)),
        "stable_rank": metrics.stable_rank(model.components_),
        "drift": drift(model.components_, model.snapshots_[0]),
        "class_ap": class_ap(model, lab.train(backbone, capped=True), held_out),
        "agreement": splice_agreement(model, held_out),
    }


def _each_pair(lab: Lab, runs: list[DictionaryEstimator], backbone: str) -> list[dict[str, float]]:
    return audit_pairs(runs, lab.held_out(backbone, capped=True), lab.seed(0))


def audit(lab: Lab, grid: Sequence[Series]) -> pd.DataFrame:
    """The tidy table of stability and its guards."""
    return lab.measure(grid, partial(_each_run, lab), partial(_each_pair, lab))
