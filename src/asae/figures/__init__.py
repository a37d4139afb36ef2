"""Step 6: draw figures and typeset tables from tidy results. Nothing here imports torch."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "findings": ["compared", "finding", "versus"],
    "pictures": ["save_gallery", "shorten", "show_gallery", "show_picture", "tile_grid"],
    "plots": ["curves", "dots"],
    "style": ["GREY", "PAGE_WIDTH", "colour", "log_scale", "panel_grid", "save_figure", "shared_legend", "use_style"],
    "summaries": ["beside", "mean_and_spread", "plus_minus", "setting_of", "side_by_side", "values"],
    "tables": ["markdown", "save_table", "write_csv"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
