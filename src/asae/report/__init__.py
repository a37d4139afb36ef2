"""From a study's result tables to verdicts, and to the pages that report them."""

import lazy_loader

# What notebooks import. Each name loads its module on first use.
_HOMES = {
    "experiments": ["table1_at_all_lengths"],
    "intervals": ["interval"],
    "judging": ["judge_all", "main_claims"],
    "page": ["write_page"],
    "paper": ["network", "printed_plausibility"],
    "provenance": ["parts_of"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_HOMES)
