"""Fits that are shared between experiments, and run side by side."""

import json
import os
import shutil
import signal
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from conftest import measured, row_of
from distributed import LocalCluster
from sklearn.base import clone

from asae.dictionaries.trainer import Loop
from asae.errors import InputError
from asae.runtime import machine, workers
from asae.study import PRIMED, Lab, Study
from asae.study.methods import METHODS


def with_compute(**settings):
    return Lab(Study(None, {f"compute.{key}": value for key, value in settings.items()}))


def finished(lab):
    return {file.name: file.stat().st_mtime_ns for file in lab.cache.glob("fitted-*.safetensors")}


def fitted(lab, row, run=0):
    return lab.estimator(row, run).fit(lab.train(row["backbone"]), centroids=lab.centroids(row), checkpoint=lab.cache)


def table_of(lab):
    return measured(lab, *(row_of(lab, method) for method in METHODS)).to_csv(float_format="%.17g")


def test_launcher_parameter_trains_on_two_ranks(lab, two_ranks):
    # Every atom has a top-k place. Otherwise rounding can tip a near tie for one, and the fits then part.
    row = row_of(lab, "RA-SAE", runs=1, top_k=32)
    alone = fitted(lab, row)
    shutil.rmtree(lab.cache)
    measured(with_compute(launcher=two_ranks, workers=1), row)
    assert (lab.cache / "job.pickle").exists()
    with mock.patch.object(Loop, "run", side_effect=AssertionError):
        np.testing.assert_allclose(fitted(lab, row).components_, alone.components_, atol=0.02)


def test_fits_are_shared_exactly_when_they_are_the_same(lab):
    def new_fits(method, **changes):
        before = finished(lab)
        measured(with_compute(workers=1), row_of(lab, method, **changes))
        assert before.items() <= finished(lab).items()
        return len(finished(lab)) - len(before)

    assert [new_fits(PRIMED), new_fits(PRIMED, runs=3), new_fits(PRIMED, steps=9), new_fits(PRIMED)] == [2, 1, 2, 0]
    assert [new_fits("A-SAE"), new_fits("RA-SAE", delta=0.0)] == [2, 0]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_kept_first_run_is_what_a_user_gets_from_that_seed_with_no_cache(lab, method):
    fitted(lab, row_of(lab, method))
    with mock.patch.object(Loop, "run", side_effect=AssertionError):
        kept = fitted(lab, row_of(lab, method))
    train = lab.train(lab.study.lead)
    np.testing.assert_array_equal(kept.transform(train).toarray(), clone(kept).fit(train).transform(train).toarray())


def test_the_papers_runs_share_their_centroids_and_ours_do_not(lab):
    for method, n_sets in (("RA-SAE", 1), ("Convex-NMF", 1), (PRIMED, 2)):
        assert len({fitted(lab, row_of(lab, method), run).centroids_.tobytes() for run in (0, 1)}) == n_sets


def test_parts_of_the_images_share_none_and_keep_the_held_out_ones_out(lab):
    def part(*where):
        return set(lab.part(lab.study.lead, *where).images)

    halves = [part(start, start + 0.5, draw) for draw in (0, 1) for start in (0, 0.5)]
    for first, second in (halves[:2], halves[2:]):
        assert (first | second, first & second) == (set(range(4, 24)), set())
    assert halves[0] not in halves[2:]
    assert part(0, 0.25, 0) < halves[0]


def test_another_backbone_is_extracted_only_when_asked_for_and_has_the_same_split(lab, study, tiny_vit):
    entries = [tiny_vit, {"name": tiny_vit, "layer": 0}]
    lab = Lab(Study(None, {"extraction.backbones": entries}))
    assert lab.grids.training() != []
    assert not list(lab.cache.glob("activations/*"))
    assert {row["backbone"] for row in lab.grids.trade_offs()} == set(lab.study.backbones)
    first, second = map(lab.train, lab.study.backbones)
    assert first.paths == second.paths
    assert second.store.manifest["layer"] == "blocks.0"


def test_a_searched_rate_reaches_its_own_method_and_backbone(lab, tiny_vit):
    lab = Lab(Study(None, {"sae.rate_factors": {tiny_vit: {"TopK": 3.0}}}))
    assert [lab.estimator(row_of(lab, method), 0).rate_factor for method in ("TopK", PRIMED)] == [3, 1]


def test_remembered_work_is_done_again_for_other_tokens_arguments_or_source(lab):
    def first(tokens, number):
        return time.monotonic_ns()

    def second(tokens, number):
        return time.monotonic_ns() + 1

    train, held_out = lab.train(lab.study.lead), lab.held_out(lab.study.lead)
    calls = [(first, train, 0), (first, held_out, 0), (first, train, 1), (second, train, 0)]
    once, again = ([lab.remembered(function)(*given) for function, *given in calls] for _ in range(2))
    assert once == again
    assert len(set(once)) == len(calls)


def test_any_number_of_workers_gives_the_same_bytes(lab):
    alone = table_of(with_compute(workers=1))
    shutil.rmtree(lab.cache)
    assert table_of(with_compute(workers=2)) == alone


@pytest.fixture(scope="module", autouse=True)
def kept_environment():
    """Dask leaves OMP_NUM_THREADS=1 in this process, and later tests' children would then sum in another order."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(scope="module")
def cluster():
    options = {"threads_per_worker": 1, "memory_limit": 0, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **options) as running:
        yield running.scheduler_address


@pytest.mark.parametrize("backend", ["processes", "dask"])
def test_a_killed_worker_loses_no_finished_fit(backend, lab, request, tmp_path):
    expected = table_of(with_compute(workers=1))
    shutil.rmtree(lab.cache)
    lab = with_compute(workers=2, dask=request.getfixturevalue("cluster") if backend == "dask" else None)
    parent, killed = os.getpid(), tmp_path / "killed"

    def build_or_die(row, run):
        done = [file.stat().st_mtime_ns for file in lab.cache.glob("fitted-*.safetensors")]
        if os.getpid() != parent and len(done) >= 5 and not killed.exists():
            killed.write_text(json.dumps(done))
            os.kill(os.getpid(), signal.SIGKILL)
        return Lab.estimator(lab, row, run)

    lab.estimator = build_or_die
    assert table_of(lab) == expected
    assert set(json.loads(killed.read_text())) < set(finished(lab).values())


@pytest.mark.parametrize("backend", ["processes", "dask"])
def test_a_workers_error_reaches_the_user_as_it_is(backend, lab, request):
    lab = with_compute(workers=2, dask=request.getfixturevalue("cluster") if backend == "dask" else None)
    with pytest.raises(InputError, match="top_k=99 is more"):
        measured(lab, row_of(lab, "TopK", top_k=99))


def test_a_job_that_always_kills_its_worker_ends_with_advice(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_work", lambda *_: os._exit(1))  # spares the workers their imports
    pool = workers.Workers(workers=2)
    with pytest.raises(MemoryError, match=r"lower compute\.workers"):
        pool.map(print, [()], "")


def test_two_workers_that_want_one_fit_train_it_once(lab, tmp_path):
    lab = with_compute(workers=2)
    model = lab.estimator(row_of(lab, PRIMED), 0)

    def race(name):
        (tmp_path / f"ready-{name}").touch()
        while len(list(tmp_path.glob("ready-*"))) < 2:
            time.sleep(0.001)
        with mock.patch.object(Loop, "run", autospec=True, side_effect=Loop.run) as trained:
            return model.fit(lab.train(lab.study.lead), checkpoint=lab.cache).components_, trained.called

    (first, second), has_trained = zip(*lab.each(race, [("a",), ("b",)], ""), strict=True)
    np.testing.assert_array_equal(first, second)
    assert sorted(has_trained) == [False, True]
    assert list(lab.cache.rglob("*.partial")) == []


def test_a_damaged_fit_is_fitted_again(lab):
    before = fitted(lab, row_of(lab, "TopK")).components_
    for file in lab.cache.glob("fitted-*.safetensors"):
        file.write_bytes(file.read_bytes()[:-9])
    assert (fitted(lab, row_of(lab, "TopK")).components_ == before).all()


def test_workers_map_the_store_and_use_the_threads_asked_for(lab):
    lab = with_compute(workers=2)

    def look():
        rows = lab.train(lab.study.lead).store._shards[0].rows
        return rows.flags.owndata or rows.flags.writeable, torch.get_num_threads(), os.getpid() == parent

    parent = os.getpid()
    assert set(lab.workers.map(look, [()] * 4, "")) == {(False, 1, False)}


def test_the_default_number_of_workers_respects_cores_and_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(workers.joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(workers, "available_memory", lambda: 100e9)
    pool = workers.Workers(device="cpu")
    assert [pool.count(size) for size in (0, 9.4e9, 500e9)] == [64, 8, 1]
    assert workers.Workers(device="cpu", threads=16).count() == 4
    (tmp_path / "memory.max").write_text("1000\n")
    assert machine.available_memory(tmp_path) < 1000


def test_workers_share_a_gpu_as_far_as_its_memory_and_the_cores_allow(tmp_path, monkeypatch):
    monkeypatch.setattr(workers.joblib, "cpu_count", lambda: 16)
    monkeypatch.setattr(workers, "available_memory", lambda: 1000e9)
    monkeypatch.setattr(workers, "pick_device", lambda _: torch.device("cuda", 0))
    monkeypatch.setattr(workers, "capacity", lambda _: 80e9)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    assert [workers.Workers().count(size) for size in (0, 19e9, 60e9)] == [12, 6, 3]
    assert workers.Workers(threads=4).count() == 4
    assert workers.Workers(device="cuda:1").count() == 4


def test_each_worker_claims_the_emptiest_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr(workers.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(workers, "_held_gpus", held := [])
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index: SimpleNamespace(uuid=index))
    claim = workers._free_gpu.__wrapped__
    assert [claim() for _ in range(5)] == [0, 1, 2, 0, 1]
    held[1].release()  # as when its worker is killed
    assert claim() == 1
