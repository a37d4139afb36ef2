"""The pipeline's plumbing: profiles, folders, shared fits and the notebook runner."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "contests": ["Contest", "collage_sets", "play_all", "prepare_collages", "small_dictionary"],
    "data": ["Data"],
    "lab": ["Lab"],
    "methods": [
        *["AUTHORS", "AUTHORS_A", "AUTHORS_RA", "AUTHORS_TOPK", "BY_AUTHORS", "paper_name", "with_delta"],
        *["METHODS", "PAPER_TWIN", "PRIMED", "PRIMED_TWIN", "PROBE", "REFINED"],
    ],
    "paths": ["Study", "setting"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
