"""What the pipeline's notebooks stand on. `Study` reads and writes results, and `Lab` extracts and fits."""

import lazy_loader

# Each name loads its module on first use, so drawing needs no torch.
_HOMES = {
    "fits": ["Lab"],
    "methods": ["CENTROIDS", "NOISE", "PRIMED", "PROBE", "REFITTED", "RIDGE", "SHARE_CENTROIDS"],
    "networks": ["network"],
    "results": ["Study"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
