"""A sweep's table, kept a backbone and a sparsity at a time. Its fits can fill gigabytes, their scores a few pages."""

import json
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import pandas as pd

from asae.runtime.code_identity import PACKAGE, code_digest
from asae.runtime.files import digest, read_json, write_bytes
from asae.study.grid import Series, fits_of
from asae.study.imports import reached_from
from asae.study.lab import Lab


def trade_offs(lab: Lab, grid: Sequence[Series]) -> pd.DataFrame:
    """Held-out fit under the paper's protocol, and stability under every protocol."""
    return pd.concat(_kept(lab, list(part)) for _, part in groupby(grid, _point))


def _point(series: Series) -> tuple[str, int]:
    return series.backbone, dict(series.fits[0].settings)["top_k"]


def _kept(lab: Lab, part: list[Series]) -> pd.DataFrame:
    if read_json(path := _file(lab, part)) is None:
        lab.fit_all(part)
        shared = [series for series in part if series.labels["protocol"] == "shared"]
        table = pd.concat([lab.measure(shared, each=lab.held_out_fit), lab.measure(part, pairs=lab.agreement)])
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, json.dumps(table.to_dict("list")).encode(), contested=True)
    return pd.DataFrame(json.loads(path.read_bytes()))


def _file(lab: Lab, part: list[Series]) -> Path:
    """Named by the fits, their labels, the scored images and all the code that scoring can reach."""
    folders, backbone = lab.folders(fits_of(part)), part[0].backbone
    rows = [
        (series.method, list(series.labels.items()), [[folders[fit].name for fit in runs] for runs in series.groups()])
        for series in part
    ]
    code = sorted(file.relative_to(PACKAGE).as_posix() for file in reached_from([PACKAGE / "study/trade_offs.py"]))
    key = digest(backbone, rows, lab.held_out(backbone).fingerprint, code_digest(*code))
    return lab.cache / "tables" / f"{key}.json"
