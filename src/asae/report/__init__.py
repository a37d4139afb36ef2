"""From a study's result tables to verdicts, and to the page that reports them."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "judging": ["SETTLED_ACCURACY", "judge_all"],
    "page": ["Page", "claims_table", "disclaimer", "listed", "main_claims", "reasons", "summary_table", "title_of"],
    "paper": ["network", "printed_plausibility"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
