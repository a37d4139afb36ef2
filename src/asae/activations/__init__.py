"""Step 2: run a vision model over the pictures, and store and read its tokens."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "backbone": ["Backbone"],
    "tokens": ["Standardised"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
