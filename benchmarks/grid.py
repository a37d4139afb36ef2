"""The grid's speed-up with two workers. `python -m benchmarks.grid` writes benchmarks/grid.md."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from asae.figures.tables import markdown
from asae.runtime.machine import describe_hardware
from asae.study.lab import Lab
from asae.study.scaffold import create_study
from benchmarks.harness import isolated, seconds

METHODS = ("Vanilla", "TopK", "JumpReLU", "Semi-NMF", "Convex-NMF", "A-SAE", "RA-SAE")
# The demo's own sweep is so short that the workers' start would be most of it.
SIZES, SPARSITIES, RUNS = {"n_components": 256, "max_steps": 150, "batch_size": 256}, (2, 4, 8, 16, 32), 3
SET_UPS = {
    "one worker, one thread": {"workers": 1, "threads": 1},
    "one worker, two threads": {"workers": 1, "threads": 2},
    "two workers, one thread each": {"workers": 2, "threads": 1},
}


def sweep(compute: dict[str, int]) -> tuple[float, int, str]:
    """A sparsity sweep on the demo's first backbone, from an empty cache: seconds, fits, and the table."""
    lab = Lab("demo", {f"compute.{key}": value for key, value in compute.items()})
    shutil.rmtree(lab.cache / "fits", ignore_errors=True)
    grid = [lab.series(lab.lead, name, "shared", n_runs=RUNS, top_k=k, **SIZES) for k in SPARSITIES for name in METHODS]
    tables = []
    taken = seconds(lambda: tables.append(lab.measure(grid, each=lab.held_out_fit, pairs=lab.agreement)))
    for worker in multiprocessing.active_children():  # or this process would wait for them to idle out
        worker.terminate()
    return taken, len(grid) * RUNS, tables[0].to_csv()


def main() -> None:
    out = Path(__file__).with_suffix(".md").resolve()
    with tempfile.TemporaryDirectory() as folder:
        create_study(Path(folder))
        os.chdir(folder)
        os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run([sys.executable, "-m", "dvc", "repro", "centroids"], check=True)
        runs = {name: isolated(sweep, compute).value for name, compute in SET_UPS.items()}
    first, n_fits, table = next(iter(runs.values()))
    rows = [
        {"set-up": name, "seconds": f"{taken:.0f}", "speed-up": f"{first / taken:.2f}×"}
        | {"same bytes as the first": "yes" if own == table else "no"}
        for name, (taken, _, own) in runs.items()
    ]
    out.write_text(
        f"# The grid, side by side\n\nWritten by `make bench-grid` in one run on {describe_hardware()}: {n_fits} fits "
        "and their scoring. [docs/performance.md](../docs/performance.md) has the method.\n\n"
        + markdown(pd.DataFrame(rows))
    )


if __name__ == "__main__":
    main()
