"""Sentences that are computed from measurements, so that they are true under every profile."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from IPython.display import Markdown

from asae.figures.summaries import values
from asae.figures.tables import markdown_text

_LAST_DIGIT = 0.001
SHOWCASES = ("smoke", "demo")


def disclaimer(profile: str) -> str:
    """A paragraph of Markdown, for the profiles that only show the pipeline."""
    text = f"**This is not evidence.** Profile {profile} shows what the pipeline makes, from fits too short to judge."
    return f"{text}\n\n" if profile in SHOWCASES else ""


def standing(first: Iterable[float], second: Iterable[float]) -> str:
    """Above or below only if every measurement of one side is, and each side has at least two."""
    ours, theirs = (np.array([value for value in side if np.isfinite(value)]) for side in (first, second))
    if min(len(ours), len(theirs)) < 2:
        return "measured too few times to rank against"
    if ours.min() > theirs.max() + _LAST_DIGIT:
        return "above"
    return "below" if theirs.min() > ours.max() + _LAST_DIGIT else "not clearly apart from"


def compared(first: pd.Series, second: pd.Series, second_name: str) -> str:
    """Such as "0.672, below the 0.681 of TopK"."""
    if first.dropna().empty or second.dropna().empty:
        return "not measurable here"
    return f"{first.mean():.3f}, {standing(first, second)} the {second.mean():.3f} of {second_name}"


def versus(rows: pd.DataFrame, metric: str, method: str, rival: str = "TopK", **where: object) -> str:
    first, second = (values(rows, metric, method=name, **where) for name in (method, rival))
    return compared(first, second, rival)


def finding(profile: str, *sentences: str) -> Markdown:
    points = "".join(f"- {markdown_text(sentence)}\n" for sentence in sentences)
    scope = f"Means, for profile {markdown_text(profile)} alone. “Above” and “below” hold for every measurement."
    return Markdown(f"## Finding\n\n{points}\n{disclaimer(profile)}*{scope}*")
