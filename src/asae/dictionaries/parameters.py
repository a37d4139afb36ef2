"""What each parameter of an estimator may be."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch

from asae.errors import InputError


class InvalidParameterError(InputError, TypeError):
    """Both a ValueError and a TypeError, as scikit-learn's is."""


class Rule(NamedTuple):
    wanted: str
    allows: Callable[[Any], bool]

    def up_to(self, most: int) -> "Rule":
        return Rule(f"{self.wanted}, up to the limit of {most:,}", lambda value: self.allows(value) and value <= most)

    def or_none(self) -> "Rule":
        return Rule(f"{self.wanted}, or None", lambda value: value is None or self.allows(value))


def one_of(names: Iterable[str]) -> Rule:
    options = sorted(names)
    return Rule(f"one of {', '.join(map(repr, options))}", lambda value: isinstance(value, str) and value in options)


def _within(value: Any, kind: type, lowest: float, beyond: float = math.inf) -> bool:
    return isinstance(value, kind) and lowest <= value < beyond  # type: ignore[operator]


COUNT = Rule("a whole number of at least 1", lambda value: _within(value, Integral, 1))
INDEX = Rule("a whole number of at least 0", lambda value: _within(value, Integral, 0))
NON_NEGATIVE = Rule("a finite number of at least 0", lambda value: _within(value, Real, 0))
LOGARITHM = Rule("a number between -30 and 30", lambda value: _within(value, Real, -30, 30))
POSITIVE = Rule("a finite number above 0", lambda value: _within(value, Real, 0) and value > 0)
FRACTION = Rule("a number of at least 0 and below 1", lambda value: _within(value, Real, 0, 1))
FLAG = Rule("True or False", lambda value: isinstance(value, np.bool_) or INDEX.allows(value))
DEVICE = Rule("'auto', a device's name or a torch.device", lambda value: isinstance(value, str | torch.device))
SEED = Rule(
    "a whole number from 0 to 2**32 - 1, a numpy.random.RandomState",
    lambda value: isinstance(value, np.random.RandomState) or _within(value, Integral, 0, 2**32),
).or_none()


def check_parameters(owner: str, values: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    for name, value in values.items():
        if name in rules and not rules[name].allows(value):
            raise InvalidParameterError(
                f"The {name!r} parameter of {owner} must be {rules[name].wanted}. Got {value!r}."
            )
