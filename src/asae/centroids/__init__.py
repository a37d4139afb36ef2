"""Step 3: distil many tokens into the few points that atoms are mixed from."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "selection": ["select"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
