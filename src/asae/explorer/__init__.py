"""Step 6: a static page for browsing a model's concepts."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "site": ["write_explorer"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
