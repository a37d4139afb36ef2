"""What a resumed `make bench-concepts` fits again."""

import importlib

import pytest
from conftest import ROOT

from asae.study.methods import PRIMED, PRIMED_TWIN, REFINED


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("benchmarks.concepts")


def fits(trial, methods, value=0):
    return [trial._asdict() | {"method": method, "metric": "r2", "value": value} for method in methods]


@pytest.mark.parametrize(
    ("place", "lacking", "fitted"),
    [
        (0, REFINED, ["TopK", PRIMED, REFINED]),
        (-1, PRIMED, ["TopK", PRIMED]),
        (-1, "TopK", ["TopK", PRIMED]),
        (-1, PRIMED_TWIN, [PRIMED_TWIN]),
    ],
)
def test_times_that_are_compared_come_from_one_run(benchmark, place, lacking, fitted):
    trial = benchmark.TRIALS[place]
    whole = [row for one in benchmark.TRIALS for row in fits(one, benchmark.methods(one))]
    kept = [row for row in whole if row not in fits(trial, [lacking])]
    assert benchmark.unfinished(kept) == {trial: fitted}

    rows = benchmark.replace(kept, fits(trial, fitted, value=1))
    assert benchmark.unfinished(rows) == {}
    assert len(rows) == len(whole)
    assert [row for row in rows if row["value"]] == fits(trial, fitted, value=1)
