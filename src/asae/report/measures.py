"""What the report calls each measure, and how claims about it are judged."""

from typing import NamedTuple


class Measure(NamedTuple):
    title: str
    # The least difference that would matter to someone who chooses a method, whoever makes the claim.
    margin: float | None = None
    # For a measure with no fixed scale, the margin is a share of the rival's value.
    by_ratio: bool = False
    of_pairs: bool = False


MEASURES = {
    "r2": Measure("R²", 0.01),
    "stability": Measure("stability", 0.1, of_pairs=True),
    "ood_score": Measure("OOD score", 0.05),
    "stable_rank": Measure("stable rank", 0.1, by_ratio=True),
    "effective_rank": Measure("effective rank", 0.05, by_ratio=True),
    "connectivity": Measure("connectivity", 0.02),
    "negative_interference": Measure("negative interference", 0.1, by_ratio=True),
    "plausibility": Measure("plausibility", 0.02),
    "accuracy": Measure("accuracy", 0.05),
    "collinear": Measure("share of pairs of atoms with |cos| above 0.5"),
    "tail": Measure("99th percentile of the firing rates, over their median"),
    "unevenness": Measure("standard deviation of the patches' errors, over their mean"),
    "cls_excess": Measure("error of the CLS token, less that of the worst patch"),
}
