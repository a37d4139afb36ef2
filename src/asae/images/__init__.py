"""Step 1: find, read or make the pictures."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "collages": ["object_sets", "some_collages", "square_on_white"],
    "copies": ["keeping_copies", "originals", "warn_of_copies"],
    "demo": ["write_demo_images"],
    "emoji": ["CREDIT"],
    "folder": ["content_digest", "folder_digest", "list_images", "split_by_class", "split_images"],
    "label_table": ["labels_of"],
    "photographs": ["CREDITS", "photograph"],
    "sample": ["download_sample"],
    "sheet": ["contact_sheet"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
