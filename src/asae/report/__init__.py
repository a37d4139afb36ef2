"""From a study's result tables to verdicts, and to the pages that report them."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "intervals": ["interval"],
    "judging": ["judge_all", "main_claims"],
    "measures": ["MEASURES"],
    "page": ["write_page"],
    "paper": ["as_in_table2"],
    "reproduction": ["numbers"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
