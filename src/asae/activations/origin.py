"""Whether two sets of tokens come from the same weights."""

import logging
from collections.abc import Mapping
from typing import Any

ORIGIN_KEYS = ("backbone", "weights", "layer", "tokens", "resized_weights", "lacks_weights")
log = logging.getLogger("asae")


def same_weights(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Compare two origins or manifests. Files from version 0.1 digested the weights as they ran, not as saved."""
    first, second = ({origin["weights"], origin.get("resized_weights", origin["weights"])} for origin in (one, other))
    if first & second:
        return True
    # Such a digest took in the random numbers that stood for absent weights, so only the name is left to go by.
    if one["backbone"] == other["backbone"] and one.get("lacks_weights") != other.get("lacks_weights"):
        log.warning("The weights of %s cannot be compared with the stored digest. Going by the name.", one["backbone"])
        return True
    return False
