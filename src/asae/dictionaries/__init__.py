"""Step 4: learn dictionaries. A model is a coder and a dictionary, trained by one loop."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "penalised": ["KERNELS"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
