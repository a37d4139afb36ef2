"""Where tokens come from, and whether two sets come from the same weights."""

import logging
from collections.abc import Mapping
from typing import Any

from asae.errors import InputError

TOKEN_KINDS = ("patch", "cls", "pooled")
ORIGIN_KEYS = ("backbone", "weights", "layer", "tokens", "resized_weights", "lacks_weights")
# What else it takes to turn a new picture into such tokens, and to find them in a running network.
RECIPE_KEYS = (
    "crop",
    "grid",
    "layout",
    "precision",
    "dtype",
    "white_levels",
    "own_network",
    "transform",
    "channels",
    "layer_weights",
)
log = logging.getLogger("asae")


def check_token_kind(tokens: str, backbone: str = "", has_cls: bool = True) -> None:
    if tokens not in TOKEN_KINDS:
        raise InputError(f"tokens={tokens!r} is unknown. Use one of {', '.join(TOKEN_KINDS)}.")
    if tokens == "cls" and not has_cls:
        raise InputError(f"tokens='cls' needs a CLS token, and {backbone} has none. Use 'patch' or 'pooled'.")


def same_weights(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Compare two origins or manifests, by the whole checkpoint or by the weights that produce the layer.

    Files from version 0.1 digested the weights as they ran, not as saved.
    """
    first, second = ({origin["weights"], origin.get("resized_weights", origin["weights"])} for origin in (one, other))
    if first & second or one.get("layer_weights", 0) == other.get("layer_weights", 1):
        return True
    # Such a digest took in the random numbers that stood for absent weights, so only the name is left to go by.
    if one["backbone"] == other["backbone"] and one.get("lacks_weights") != other.get("lacks_weights"):
        log.warning("The weights of %s cannot be compared with the stored digest. Going by the name.", one["backbone"])
        return True
    return False
