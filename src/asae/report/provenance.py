"""Which commit and machine computed each part of a study's results."""

from typing import Any

import pandas as pd


def parts_of(record: dict[str, Any]) -> pd.DataFrame:
    """A row for each stage in `record.json`, and for each set of rows that was computed alone."""
    alone = {f"the rows of {name}, computed alone": part for name, part in record.get("methods", {}).items()}
    return pd.DataFrame(
        {
            "Part": name,
            "Commit": (part["commit"] or "–")[:7],
            "Uncommitted changes": "yes" if part["uncommitted_changes"] else "",
            "Minutes": round(part["seconds_over_all_runs"] / 60, 1),
            "Machine": part.get("hardware", record["hardware"]),
        }
        for name, part in (dict(sorted(record["stages"].items())) | alone).items()
    )
