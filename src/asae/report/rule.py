"""The one rule that turns an effect, measured at several training lengths, into a verdict."""

import math
from typing import NamedTuple

import pandas as pd

REPRODUCED, NOT_REPRODUCED, OPEN = "reproduced", "not reproduced at our scale", "open"
DOUBLINGS = 2


class Ruling(NamedTuple):
    verdict: str
    to_settle: str = ""


def rule(effects: pd.Series, reach: float, margin: float, *, is_lead: bool) -> Ruling:
    """`effects` go by steps, and a larger one favours the claim. `reach` is half the width of their interval.

    A lead is claimed to pass the margin. Any other effect is claimed to fall no further than the margin below zero.
    Each of those is the other's opposite, and a claim is not reproduced where its opposite is.
    """
    if len(effects) < 2:
        return Ruling(OPEN, "a second training length")
    effects = effects.sort_index()
    for verdict, signed, of_a_lead in ((REPRODUCED, effects, is_lead), (NOT_REPRODUCED, -effects, not is_lead)):
        floor, bound = (0, margin) if of_a_lead else (-margin, -margin)
        if (signed > floor).all() and (spare := _after_more_training(signed) - bound) > 0:
            return Ruling(verdict) if spare > reach else Ruling(OPEN, "more runs")
    return Ruling(OPEN, "longer fits")


def _after_more_training(effects: pd.Series) -> float:
    """The last effect, less what further doublings would take from it at its last rate. A gain is not counted on."""
    (shorter, before), (longest, last) = list(effects.items())[-2:]
    return last + DOUBLINGS * min((last - before) / math.log2(longest / shorter), 0)
