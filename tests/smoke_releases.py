"""Studies as earlier releases wrote them, beside today's. They stand apart so that another core can run them."""

import re
import shutil
import tarfile

import pandas as pd
import pytest
from conftest import ROOT
from smoke_pipeline import after_one_run, edited, stages_run

from asae.runtime.code_identity import PACKAGE
from asae.study.methods import AUTHORS_RA, AUTHORS_TOPK, PRIMED, REFINED, REFINED_TOPK


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return after_one_run(tmp_path_factory)[1]


def test_a_study_from_the_first_release_keeps_running(study, tmp_path):
    old = tmp_path / "old"
    with tarfile.open(ROOT / "tests/fixtures/study-v1.tar.xz") as archive:
        archive.extractall(old, filter="data")
    with edited(old / "params.yaml", "PACKAGE", PACKAGE.as_posix()):
        shutil.copytree(study / "data/smoke/cache", old / "data/smoke/cache")  # only to save the time
        assert len(stages_run(old)) == 18
    table = "figures/smoke/table1_metrics.csv"
    then, now = (pd.read_csv(folder / table, index_col="method").astype(float) for folder in (old, study))
    added = [PRIMED, REFINED, REFINED_TOPK, AUTHORS_TOPK, AUTHORS_RA, "Tied"]
    shared = now.drop(added).filter(regex="^(?!one_mean|signed)")
    pd.testing.assert_frame_equal(then, shared, atol=0.05)


def test_a_study_from_the_second_release_keeps_running(study, tmp_path):
    old = tmp_path / "old"
    with tarfile.open(ROOT / "tests/fixtures/study-v2.tar.xz") as archive:
        archive.extractall(old, filter="data")
    for folder in ("cache", "activations"):  # only to save the time
        shutil.copytree(study / "data/smoke" / folder, old / "data/smoke" / folder)
    assert len(stages_run(old)) == 22
    added = "Tied|Refined|authors' recipe|,(halved|one_mean_r2|signed_stability),"
    for table in old.glob("data/smoke/results/*.csv"):
        ours = (study / table.relative_to(old)).read_text().splitlines()
        if table.stem == "plausibility":  # the audit has always had a measure of this name
            ours = [row for row in ours if not re.search(",(centred|r2|halved_r2|halved_plausibility),", row)]
        if table.stem not in ("tiles", "training"):  # those have columns for the added method
            assert table.read_text().splitlines() == [row for row in ours if not re.search(added, row)], table.name
