"""The Caltech 101 selection, on a small stand-in, and the split by class."""

import contextlib
import io
import json
import shutil
import urllib.error
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, write_pictures
from hypothesis import given
from hypothesis import strategies as st

from asae.errors import InputError
from asae.images import caltech, collection
from asae.images.folder import folder_digest, list_images, source_files, split_by_class, split_images
from asae.images.label_table import labels_of


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """Cats and dogs are published, with three pictures each. The copy has more of both, and a third class."""
    root = write_pictures(tmp_path / "copy" / "101_ObjectCategories", 10)
    shutil.copytree(root / "cats", root / "BACKGROUND_Google")
    checksums = {name: caltech.class_checksum(sorted((root / name).iterdir())[:3]) for name in ("cats", "dogs")}
    (tmp_path / "checksums.json").write_text(json.dumps(checksums))
    monkeypatch.setattr(caltech, "CHECKSUMS", tmp_path / "checksums.json")
    monkeypatch.setattr(caltech, "PER_CLASS", 3)
    return root


def prepare(folder, tmp_path):
    """The folder of the selection, and what the user was told."""
    with contextlib.redirect_stderr(io.StringIO()) as told:
        collection.gather([collection.caltech_selection(folder, tmp_path / "download")], tmp_path / "out")
    return tmp_path / "out", told.getvalue() or None


def test_the_published_checksums_cover_the_selection():
    assert len(caltech.published()) == 99
    assert not {"BACKGROUND_Google", "Faces", "Faces_easy"} & caltech.published().keys()


def test_any_way_of_unpacking_gives_the_same_selection(copy, tmp_path):
    out, notice = prepare(copy, tmp_path)
    assert notice is None
    assert list_images(out) == [
        f"caltech/{name}/{i:04d}.png" for name, first in (("cats", 0), ("dogs", 1)) for i in range(first, 6, 2)
    ]
    expected = folder_digest(out)
    (copy / "dogs" / ".DS_Store").write_text("litter")
    (copy / "dogs" / "._0001.png").write_text("litter")
    (copy / "cats").rename(copy / "Cats")
    for folder in (copy, copy.parent, tmp_path):
        assert prepare(folder, tmp_path) == (out, None)
        assert folder_digest(out) == expected


def test_other_pictures_are_reported_and_leave_nothing_stale(copy, tmp_path):
    prepare(copy, tmp_path)
    (copy / "dogs/0001.png").unlink()
    out, notice = prepare(copy, tmp_path)
    assert "1 of 2 classes, such as dogs" in notice
    assert [path.name for path in sorted((out / "caltech/dogs").iterdir())] == ["0003.png", "0005.png", "0007.png"]


def test_a_folder_of_other_classes_is_refused_with_the_way_to_study_it(copy, tmp_path):
    own = shutil.copytree(copy / "cats", tmp_path / "own" / "birds").parent
    with pytest.raises(InputError, match=r"not Caltech 101.*source: folder"):
        prepare(own, tmp_path)


def test_sets_are_gathered_with_their_own_labels(copy, tmp_path):
    photos = collection.open_photos(ROOT / "data/open-photos", 6)
    collection.gather([collection.caltech_selection(copy, tmp_path), photos], out := tmp_path / "out")
    labels = dict(zip(paths := list_images(out), labels_of(out, paths), strict=True))
    assert sorted(labels.values()) == ["beach wagon"] * 5 + ["bell cote"] + ["cats"] * 3 + ["dogs"] * 3
    assert all((out / path).read_bytes() == file.read_bytes() for path, (file, _) in photos.items())


def test_every_open_photograph_has_its_credit_and_a_wheel_says_which_it_lacks(study):
    table = pd.read_csv(ROOT / "data/open-photos/metadata.csv")
    assert sorted(table["file_name"]) == list_images(ROOT / "data/open-photos")
    assert table[["author", "source", "licence"]].notna().all(axis=None)
    assert len(collection.open_photos(study / "data/open-photos", 300)) == 300
    with pytest.raises(InputError, match="A wheel has only 300"):
        collection.open_photos(study / "data/open-photos")


def test_the_users_copy_is_never_the_one_that_is_trimmed(copy, tmp_path):
    shutil.copytree(copy, tmp_path / "out")
    with pytest.raises(InputError, match="lies elsewhere"):
        prepare(tmp_path / "out", tmp_path)
    assert len(list_images(tmp_path / "out")) == 15


def test_torchvisions_layout_is_read_and_its_failure_explained(copy, tmp_path, monkeypatch):
    def offline(*_, **__):
        raise urllib.error.URLError("no route")

    monkeypatch.setattr("torchvision.datasets.caltech.download_and_extract_archive", offline)
    with pytest.raises(InputError, match=r"no route.*IMAGES="):
        prepare(None, tmp_path)
    shutil.copytree(copy, tmp_path / "download/caltech101/101_ObjectCategories")
    assert prepare(None, tmp_path) == (tmp_path / "out", None)


@pytest.mark.parametrize("left", [[], ["cats"]], ids=["never unpacked", "unpacked in part"])
def test_the_official_zips_inner_archive_is_unpacked(copy, tmp_path, left):
    archive = Path(shutil.make_archive(tmp_path / "zip/caltech-101" / copy.name, "gztar", copy.parent, copy.name))
    for name in left:
        shutil.copytree(copy / name, archive.parent / copy.name / name)
    for folder in (archive.parent, tmp_path / "zip"):
        assert prepare(folder, tmp_path) == (tmp_path / "out", None)
        assert source_files(folder)  # what DVC watches
    archive.write_bytes(archive.read_bytes()[:-2000])
    with pytest.raises(InputError, match="truncated or damaged"):
        prepare(archive.parent, tmp_path)


def test_a_download_that_was_cut_while_unpacking_is_repaired(copy, tmp_path, monkeypatch):
    root = tmp_path / "download/caltech101"
    shutil.copytree(copy / "cats", root / copy.name / "cats")
    (root / "caltech-101.zip").touch()

    def unzip(*_, **__):
        shutil.make_archive(root / "caltech-101" / copy.name, "gztar", copy.parent, copy.name)

    monkeypatch.setattr("torchvision.datasets.caltech.download_and_extract_archive", unzip)
    assert prepare(None, tmp_path) == (tmp_path / "out", None)


@given(st.lists(st.integers(1, 60), min_size=2, max_size=12), st.floats(0.05, 0.5), st.integers(0, 100))
def test_each_class_gives_its_share(sizes, share, seed):
    labels = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(sizes)), sizes))
    train, held_out = split_by_class(list(map(str, labels)), share, seed)
    assert sorted([*train, *held_out]) == list(range(len(labels)))
    assert len(held_out) == len(split_images(len(labels), share, seed)[1])
    counts = np.bincount(labels[held_out], minlength=len(sizes))
    # One rate explains every class's count to the nearest whole number.
    assert ((counts - 0.5) / sizes).max() <= ((counts + 0.5) / sizes).min() + 1e-12
