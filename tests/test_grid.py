"""Fits that are shared between experiments, and run side by side."""

import json
import os
import shutil
import signal
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import write_pictures
from distributed import LocalCluster
from sklearn.base import clone

import asae
from asae.dictionaries.model_files import is_saved
from asae.errors import InputError
from asae.runtime import machine, workers
from asae.scores.measures import MEASURES, Measure, headings
from asae.study.cache import fit_into
from asae.study.lab import Lab
from asae.study.methods import METHODS, PRIMED


def test_launcher_parameter_trains_on_two_ranks(lab, two_ranks):
    # Every atom has a top-k place. Otherwise rounding can tip a near tie for one, and the fits then part.
    settings = {"precision": "float32", "top_k": lab.params.sae.n_components}
    alone = lab.models(lab.series(lab.lead, "RA-SAE", n_runs=1, **settings))[0]
    shutil.rmtree(lab.cache)
    lab.params.compute.launcher.extend(two_ranks)
    together = lab.models(lab.series(lab.lead, "RA-SAE", n_runs=1, **settings))[0]
    assert (lab.cache / "job.pickle").exists()
    np.testing.assert_allclose(together.components_, alone.components_, atol=0.02)


def test_fits_are_shared_exactly_when_they_are_the_same(lab):
    def new_fits(*arguments, **settings):
        before = len(list(lab.cache.glob("fits/*")))
        lab.fit_all([lab.series(lab.lead, *arguments, **settings)])
        return len(list(lab.cache.glob("fits/*"))) - before

    assert [new_fits(PRIMED, protocol) for protocol in ("shared", "independent", "resampled", "shared")] == [
        2,
        1,
        2,
        0,
    ]
    assert [new_fits("A-SAE", "shared"), new_fits("RA-SAE", "shared", delta=0.0)] == [2, 0]
    assert set(lab.resample(lab.lead, 0).images) < set(lab.train(lab.lead).images) == set(range(4, 24))
    # The pipeline's independent run is exactly what a user gets from that seed, with no cache at all.
    cached = lab.models(lab.series(lab.lead, PRIMED))[1]
    assert (cached.components_ == type(cached)(**cached.get_params()).fit(lab.train(lab.lead)).components_).all()


def test_an_estimator_written_out_is_the_named_methods_fit(lab):
    sizes = lab.sizes(lab.lead)
    written = {
        "TopK": asae.SAE(**sizes),
        "Semi-NMF": asae.SemiNMF(**sizes),
        "RA-SAE": asae.ArchetypalSAE(**sizes, init="centroids", solver="dense"),
    }
    for method, model in written.items():
        assert lab.series(lab.lead, method, "disjoint", estimator=model) == lab.series(lab.lead, method, "disjoint")
    assert lab.series(lab.lead, "TopK", estimator=asae.SAE(7, top_k=1, max_steps=3)).sizes == {
        "n_components": 7,
        "top_k": 1,
        "max_steps": 3,
        "batch_size": 1024,
    }


def test_saved_models_are_scored_without_the_cache(lab):
    grid = [
        lab.series(lab.lead, name, protocol) for protocol in ("shared", "independent") for name in ("TopK", "RA-SAE")
    ]
    expected = lab.measure(grid, each="table1", pairs="table1")
    lab.save_models(grid, "table1")
    shutil.rmtree(lab.cache)
    pd.testing.assert_frame_equal(lab.measure(lab.saved_models("table1"), each="table1", pairs="table1"), expected)
    assert len(list(lab.data.glob("models/table1/*/*"))) == 2 + 3  # runs that are the same are saved once
    assert not list(lab.cache.glob("fits/*"))


def test_a_measure_is_one_record(lab, monkeypatch):
    monkeypatch.setitem(MEASURES, "longest", Measure("longest atom", lambda run: run.atoms.max(), table1="Longest"))
    lab = with_compute(workers=1)
    series = lab.series(lab.lead, "TopK")
    table = lab.measure([series], each="table1").query("metric == 'longest'")
    assert list(table["value"]) == [model.components_.max() for model in lab.models(series)]
    assert (headings("table1")["longest"], "longest" in headings("audit")) == ("Longest", False)


@pytest.mark.filterwarnings("ignore:The loss was still falling")
def test_a_fit_with_more_images_is_that_of_all_their_tokens(lab, tmp_path):
    lab = Lab(None, {"plausibility.more_images": str(write_pictures(tmp_path / "more", 5))})
    more = lab.extract_more(lab.lead)
    tokens = np.stack([part.image(index) for part in (lab.train(lab.lead), more) for index in range(len(part))])
    for method in ("RA-SAE", PRIMED):
        [model] = lab.models(lab.series(lab.lead, method, n_runs=1, more_images=True))
        np.testing.assert_allclose(model.components_, clone(model).fit(tokens).components_, atol=1e-4)
    with pytest.raises(InputError, match="cannot have more_images"):
        lab.series(lab.lead, "TopK", "disjoint", more_images=True)


def with_compute(**settings):
    return Lab(None, {f"compute.{key}": value for key, value in settings.items()})


def table_of(lab):
    grid = [lab.series(lab.lead, method, protocol) for method in METHODS for protocol in ("shared", "resampled")]
    table = lab.measure(grid, each=lab.held_out_fit, pairs=lab.agreement)
    return table.to_csv(float_format="%.17g")


def test_any_number_of_workers_gives_the_same_bytes(lab):
    alone = table_of(with_compute(workers=1))
    shutil.rmtree(lab.cache)
    assert table_of(with_compute(workers=2)) == alone


def test_a_series_is_what_single_fits_give(lab):
    series = lab.series(lab.lead, "RA-SAE", "shared", delta=0.5)
    with workers.limited_threads(1):
        single = [lab._load(*located) for located in lab._folders(series.fits).items()]
    shutil.rmtree(lab.cache)
    together = lab.models(series)
    np.testing.assert_equal(*([model.components_ for model in runs] for runs in (single, together)))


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
    fit, parent, killed = lab._fit, os.getpid(), tmp_path / "killed"

    def fit_or_die(spec, folder, verbose):
        assert os.getpid() != parent
        finished = {file: file.stat().st_mtime_ns for file in folder.parent.glob("[!.]*/model.json")}
        if len(finished) >= 5 and not killed.exists():
            killed.write_text(json.dumps(list(finished.values())))
            os.kill(os.getpid(), signal.SIGKILL)
        fit(spec, folder, verbose=verbose)

    lab._spread = lambda _, jobs, *rest: Lab._spread(lab, fit_or_die, jobs, *rest)
    assert table_of(lab) == expected
    written = sorted(file.stat().st_mtime_ns for file in lab.cache.glob("fits/[!.]*/model.json"))
    assert set(json.loads(killed.read_text())) < set(written)


@pytest.mark.parametrize("backend", ["processes", "dask"])
def test_a_workers_error_reaches_the_user_as_it_is(backend, lab, request):
    lab = with_compute(workers=2, dask=request.getfixturevalue("cluster") if backend == "dask" else None)
    with pytest.raises(InputError, match="top_k=99 is more"):
        lab.fit_all([lab.series(lab.lead, "TopK", top_k=99)])


def test_a_job_that_always_kills_its_worker_ends_with_advice(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_work", lambda *_: os._exit(1))  # spares the workers their imports
    pool = workers.Workers(workers=2)
    with pytest.raises(MemoryError, match=r"lower compute\.workers"):
        pool.map(print, [()], "")


def test_two_workers_that_want_one_fit_leave_it_whole(lab, tmp_path):
    lab = with_compute(workers=2)
    [fit, _] = lab.series(lab.lead, PRIMED, "resampled").fits

    def race(name, attempt):
        (tmp_path / f"ready-{attempt}-{name}").touch()
        while len(list(tmp_path.glob(f"ready-{attempt}-*"))) < 2:
            time.sleep(0.001)
        fit_into(
            tmp_path / f"out{attempt}", fit.estimator(), lab.train(fit.backbone), None, tmp_path / f"cache{attempt}"
        )

    for attempt in range(5):
        lab.workers.map(race, [("a", attempt), ("b", attempt)], "")
        assert is_saved(tmp_path / f"out{attempt}")
    assert list(tmp_path.rglob("*.partial")) == []


def test_a_damaged_fit_is_fitted_again(lab):
    series = lab.series(lab.lead, "TopK")
    lab = with_compute(workers=1)
    before = lab.models(series)[0].components_
    for file in lab.cache.glob("fits/*/*.safetensors"):
        file.write_bytes(file.read_bytes()[:-9])
    assert (lab.models(series)[0].components_ == before).all()


def test_workers_map_the_store_and_use_the_threads_asked_for(lab):
    lab = with_compute(workers=2)

    def look():
        rows = lab.store(lab.lead)._shards[0].rows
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
