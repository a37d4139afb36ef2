"""Step 6: draw figures and typeset tables from tidy results. Nothing here imports torch."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "audit": ["growth_curves", "method_lines", "price_of_stability", "protocol_bars"],
    "budget": ["change_by_method", "fit_by_rate"],
    "diagram": ["where_atoms_may_lie"],
    "dots": ["fit_by_kernel", "fit_by_points", "methods_side_by_side"],
    "findings": ["compared", "finding", "versus"],
    "galleries": ["Tiles", "concepts_on_photographs"],
    "geometry": ["geometry_and_fit", "nearest_the_paper"],
    "pictures": ["shorten", "show_picture"],
    "style": ["GREY", "PAGE_WIDTH", "colour", "log_scale", "save_figure", "shared_legend", "use_style"],
    "summaries": ["mean_and_spread", "plus_minus", "run_on", "setting_of", "side_by_side", "values"],
    "sweeps": ["effect_of_delta", "error_by_sparsity", "stability_by_error"],
    "tables": ["markdown", "save_table", "write_csv"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
