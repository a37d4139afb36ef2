"""Files, devices and processes: what every step needs and none owns."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "files": ["readable", "write_bytes", "write_json"],
    "tensor_files": ["load_tensors", "save_tensors"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
