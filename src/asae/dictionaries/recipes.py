"""The settings that depend on the recipe. The estimators leave them None, and they get their values here."""

from collections.abc import Mapping
from typing import Any

from asae.dictionaries.hull import solver_settings
from asae.dictionaries.mixtures import SUPPORT_SIZE
from asae.dictionaries.parameters import InvalidParameterError

Settings = Mapping[str, Any]
PULLS = {"primed": 0.12, "anchors": 0.01}
REFINED_PULL = 2.0  # refinements win back more R² than this costs

# Each recipe gives a setting its default, or lists all the values that it can run, with the default first.


def _ours(given: Settings, is_archetypal: bool) -> Settings:
    init = given["init"] or ("primed" if is_archetypal else "random")
    return {
        "standardisation": "feature",
        "init": init,
        "pull": REFINED_PULL if given["refinements"] and init == "primed" else PULLS.get(init, 0.0),
        "encoder_decay": 0.005,
        "encoder_norm": ["none"],
        "delta": 1.0,
        **solver_settings(given.get("solver")),
        "log_multiplier": [0.0],
    }


def _papers(given: Settings, is_archetypal: bool) -> Settings:
    """The authors give no δ, rate, norm or multiplier. docs/method.md says how these were chosen."""
    return {
        "standardisation": "global",
        "activation": ["topk", "relu", "jumprelu"],
        "init": ["centroids"] if is_archetypal else ["random", "centroids"],
        "learning_rate": 0.01,
        "encoder_norm": "layer",
        "delta": 4.0,
        "log_multiplier": -3.0,
        "solver": ["dense"],
        "support_size": [SUPPORT_SIZE],
        "update_every": [1],
        **{addition: [0] for addition in ("refinements", "pull", "encoder_decay", "ridge")},
    }


RECIPES = {"default": _ours, "paper": _papers}


def resolve(given: Settings) -> dict[str, Any]:
    """An SAE's parameters as they will run."""
    settings = dict(given)
    for name, own in RECIPES[given["recipe"]](given, "delta" in given).items():
        if name in given and given[name] is None:
            settings[name] = own[0] if isinstance(own, list) else own
        elif name in given and isinstance(own, list) and given[name] not in own:
            raise InvalidParameterError(
                f"recipe={given['recipe']!r} has no use for {name}={given[name]!r}. Change either."
            )
    return settings
