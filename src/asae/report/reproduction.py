"""Did this run reproduce the committed results? Verdicts, and the largest differences beside the seeds' spread."""

import numpy as np
import pandas as pd

from asae.study.results import Study

TABLES = (
    *("evaluation", "trade_offs", "ablations/delta", "ablations/distillation", "ablations/kernels"),
    *("plausibility", "identifiability", "concepts", "controls", "new_images"),
)
SHOWN = 6


def numbers(study: Study, claims: pd.DataFrame) -> pd.DataFrame:
    """Every mean with its spread over runs (in Table 3, over sets of objects), and every verdict."""
    parts = []
    for name in TABLES:
        rows = study.read(name)
        labels = rows.drop(columns=["network", "runs", "length", "metric", "sample", "value"], errors="ignore")
        rows["setting"] = [_in_words(row) for row in labels.to_dict("records")]
        found = rows.groupby(["setting", "metric"], sort=False)["value"].agg(["mean", "std"])
        parts.append(found.reset_index().assign(table=name))
    if "verdict" in claims:
        judged = {"setting": claims["claim"] + " on " + claims["backbone"], "metric": claims["key"]}
        parts.append(pd.DataFrame(judged | {"verdict": claims["verdict"], "table": "claims"}))
    return pd.concat(parts).reindex(columns=["table", "setting", "metric", "mean", "std", "verdict"])


def _in_words(labels: dict[str, object]) -> str:
    given = {key: value for key, value in sorted(labels.items()) if pd.notna(value)}
    return ", ".join(value if isinstance(value, str) else f"{key} {value:g}" for key, value in given.items())


def compare(study: Study) -> str:
    if not (reference := study.root / "data" / "reference" / f"{study.name}.csv").exists():
        return f"Profile {study.name} has no committed results to compare with. Yours are in figures/{study.name}/."
    then, now = (pd.read_csv(file) for file in (reference, study.require(study.figures / "numbers.csv")))
    both = then.merge(now, on=["table", "setting", "metric"], suffixes=("_then", ""))
    lines = [f"Compared with data/reference/{study.name}.csv:"]
    if len(both) < len(then):
        lines.append(f"{len(then) - len(both):,} of its {len(then):,} rows have other settings than this run's.")
    if len(claims := both.dropna(subset="verdict")):
        changed = claims.query("verdict != verdict_then")
        lines.append(f"{len(claims) - len(changed)} of {len(claims)} verdicts agree.")
        lines += [f"  {row.setting}: was '{row.verdict_then}', now '{row.verdict}'" for row in changed.itertuples()]
    return "\n".join(lines + (_largest(both.dropna(subset=["mean", "mean_then"])) if len(both) else []))


def _largest(both: pd.DataFrame) -> list[str]:
    both = both.assign(gap=(both["mean"] - both["mean_then"]).abs(), spread=np.fmax(both["std"], both["std_then"]))
    if not both["gap"].any():
        return [f"All {len(both):,} numbers are identical."]
    # A spread of zero would put any last digit first, so it counts as a thousandth of the value.
    ratio = both["gap"] / np.fmax(both["spread"], 1e-3 * both["mean_then"].abs().clip(lower=1))
    lines = [f"{(ratio <= 1).sum():,} of {len(both):,} numbers differ by no more than their spread. The largest:"]
    for row in both.loc[ratio[ratio > 0].nlargest(SHOWN).index].itertuples():
        values = f"{row.mean_then:.4g} -> {row.mean:.4g} (spread {row.spread:.2g})"
        lines.append(f"  {row.metric}: {values}  {row.table}: {row.setting}")
    return lines
