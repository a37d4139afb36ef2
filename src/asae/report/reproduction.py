"""Did this run reproduce the committed results? Verdicts, and the largest differences beside the seeds' spread."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from asae.runtime.repository import git
from asae.study.paths import Study

# Tables whose `_sd` columns are the spread between seeds, or in Table 3 between sets of objects.
TABLES = (
    "table1_metrics",
    "table2_plausibility",
    "table3_identifiability",
    "fig02_pareto",
    "fig03_stability",
    "fig04_delta",
    "fig11_distillation",
    "fig13_kernels",
    "stability_audit",
)
_FILES = ("claims.csv", "record.json", *(f"{name}.csv" for name in TABLES))
SHOWN = 6


def _kept_copy(study: Study) -> Path:
    return study.data / "downloaded-figures"


def keep_downloaded_results(study: Study) -> None:
    """Without git, the results that came with the download would be gone after the first run."""
    if (study.root / ".git").exists() or (study.data / "stages.json").exists() or _kept_copy(study).exists():
        return
    _kept_copy(study).mkdir(parents=True)
    for name in _FILES:
        if (study.figures / name).is_file():
            shutil.copyfile(study.figures / name, _kept_copy(study) / name)


def _committed(study: Study, name: str) -> str:
    if (copy := _kept_copy(study) / name).is_file():
        return copy.read_text(encoding="utf-8")
    return git(study.root, "show", f"HEAD:figures/{study.name}/{name}")


def differences(committed: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    """A row for each number that both tables have. `spread` is the larger of their two standard deviations."""
    measures = [name for name in ours if f"{name}_sd" in ours and f"{name}_sd" in committed]
    keys = [name for name in ours if name in committed and f"{name}_sd" not in ours and not name.endswith("_sd")]
    both = committed.merge(ours, on=keys, suffixes=(" then", " now"))
    rows = [
        {
            "where": ", ".join(_label(key, row[key]) for key in keys if pd.notna(row[key])),
            "measure": name,
            "committed": row[f"{name} then"],
            "now": row[f"{name} now"],
            "spread": np.fmax(row[f"{name}_sd then"], row[f"{name}_sd now"]),
        }
        for row in both.to_dict("records")
        for name in measures
    ]
    return pd.DataFrame(rows, columns=["where", "measure", "committed", "now", "spread"]).dropna(
        subset=["committed", "now"]
    )


def _label(key: str, value: str | float) -> str:
    return value if isinstance(value, str) else f"{key} {value:g}"


def compare(study: Study) -> str:
    committed = {name: _committed(study, name) for name in _FILES}
    if not committed["claims.csv"]:
        return f"Profile {study.name} has no committed results to compare with. Yours are in figures/{study.name}/."

    def both(name: str) -> list[pd.DataFrame]:
        sources = (io.StringIO(committed[name]), study.require(study.figures / name))
        return [pd.read_csv(source, keep_default_na=False, na_values=[""]) for source in sources]

    lines = [f"Compared with the committed figures/{study.name}:", *_cautions(study, committed["record.json"]), ""]
    lines += _verdicts(*both("claims.csv"))
    tables = {name: differences(*both(f"{name}.csv")) for name in TABLES if committed[f"{name}.csv"]}
    if tables:
        lines += _largest(pd.concat(tables, names=["table"]).reset_index("table"))
    return "\n".join(lines)


def _verdicts(then: pd.DataFrame, now: pd.DataFrame) -> list[str]:
    if "verdict" not in then or "verdict" not in now:
        return []
    both = then.merge(now, on=["key", "backbone"], suffixes=("_then", ""))
    changed = both[both["verdict_then"] != both["verdict"]]
    return [f"{len(both) - len(changed)} of {len(both)} verdicts agree."] + [
        f"  {row.claim} on {row.backbone}: was '{row.verdict_then}', now '{row.verdict}'"
        for row in changed.itertuples()
    ]


def _cautions(study: Study, record: str) -> list[str]:
    theirs, ours = json.loads(record or "{}").get("parameters", {}), study.params.model_dump(exclude_none=True)
    chosen = study.params.model_dump(exclude_defaults=True)
    for name, section in ours.items():
        if isinstance(section, dict):  # a key that is newer than the record counts only if it has left its default
            known = theirs.get(name, {}) | chosen.get(name, {})
            ours[name] = {key: value for key, value in section.items() if key in known}
    changed = [key for key in theirs if key != "compute" and theirs[key] != ours.get(key)]
    if study.ran_on_own_images():
        changed.append("the image folder")
    return [f"This run has other settings ({', '.join(changed)}), so results may differ for that."] if changed else []


def _largest(numbers: pd.DataFrame) -> list[str]:
    numbers = numbers.assign(gap=(numbers["now"] - numbers["committed"]).abs())
    if not numbers["gap"].any():
        return [f"All {len(numbers):,} numbers are identical."]
    # A spread of zero would put any last digit first, so it counts as a thousandth of the value.
    unit = np.fmax(numbers["spread"], 1e-3 * numbers["committed"].abs().clip(lower=1))
    numbers = numbers.assign(ratio=numbers["gap"] / unit).sort_values("ratio", ascending=False, kind="stable")
    within = (numbers["gap"] <= numbers["spread"].fillna(0)).sum()
    lines = [f"{within:,} of {len(numbers):,} numbers differ by no more than their standard deviation. The largest:"]
    for row in numbers[numbers["gap"] > 0].head(SHOWN).itertuples():
        values = f"{row.committed:.4g} -> {row.now:.4g} (spread {row.spread:.2g})"
        lines.append(f"  {row.measure}: {values}  {row.table}: {row.where}")
    return lines
