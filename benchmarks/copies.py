"""How many of the caltech profile's pictures have a near copy on the other side of a split? Writes copies.md."""

from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from asae.figures.tables import markdown
from asae.images.decode import read_image
from asae.study.lab import Lab

SIDE = 32
THRESHOLDS = (0.99, 0.95, 0.9)


def thumbnail(path: Path) -> np.ndarray:
    return np.asarray(read_image(path).convert("L").resize((SIDE, SIDE), Image.Resampling.LANCZOS)).ravel()


def main() -> None:
    lab = Lab("caltech")
    folder, paths = lab.root / lab.load_split()["folder"], lab.store(lab.lead).paths
    alike = np.corrcoef([thumbnail(folder / path) for path in paths])
    np.fill_diagonal(alike, 0)
    halves = [lab.half(lab.lead, run).images for run in range(2 * lab.n_runs)]
    closest = {
        "any, among all the others": alike.max(axis=1),
        "held out, among the training ones": alike[lab.held_out(lab.lead).images][:, lab.train(lab.lead).images].max(1),
        "in a half, among the other half's": np.concatenate(
            [alike[half][:, halves[run ^ 1]].max(axis=1) for run, half in enumerate(halves)]
        ),
    }
    rows = [
        {"pictures": name} | {f"above {least}": f"{(best > least).mean():.1%}" for least in THRESHOLDS}
        for name, best in closest.items()
    ]
    page = (
        f"# Near copies in Caltech 101\n\nWritten by `make bench-copies`, on the caltech profile's {len(paths):,} "
        f"pictures. Each cell is the share whose grey {SIDE} × {SIDE} thumbnail correlates that well with another. "
        "Lower thresholds also count look-alikes, and none finds a mirrored or heavily cropped copy.\n\n"
        f"{markdown(pd.DataFrame(rows))}"
    )
    print(page)
    Path(__file__).with_suffix(".md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
