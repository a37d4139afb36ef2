"""Pictures in tar shards, and labels in a table."""

import io
import json
import tarfile
from unittest import mock

import numpy as np
import pytest

import asae
from asae.cli import main
from asae.errors import InputError
from asae.images.archives import open_file
from asae.images.folder import folder_digest, list_images
from asae.images.label_table import given_labels, labels_of

PATHS = ["a.jpg", "b é.jpg", "sub/c.png"]
LABELS = ["007", "NA", "cat, tabby"]
CLEAN = 'file_name,label\na.jpg,007\nb é.jpg,NA\nsub/c.png,"cat, tabby"\n'


def write_tar(path, files, mode="w"):
    path.parent.mkdir(exist_ok=True)
    with tarfile.open(path, mode) as archive:
        for name, content in files.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "labels.csv").write_bytes(text.replace("HERE", str(tmp_path)).encode(encoding))
    return given_labels(tmp_path, PATHS, tmp_path / "labels.csv").labels


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        "sep=;\nFile Name;Label;\na.jpg;007;\n;;\nb é.jpg; NA ;\nsub\\c.png;cat, tabby;",
        "My pictures\t\n\nclass\tnote\tfilename\n007\t\ta\nNA\tx\tb e\u0301\ncat, tabby\t\tc.png\n\n",
        'file_name,label\n./a.jpg,007\na.jpg,007\n.\\b é.jpg,NA\nHERE/sub/c.png, "cat, tabby"\ngone.jpg,x\n',
    ],
)
def test_a_table_as_spreadsheets_save_it(tmp_path, text):
    assert read(tmp_path, text) == LABELS


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        (CLEAN, "cp1252", "Save it as CSV UTF-8"),
        (CLEAN, "utf-16", "Save it as CSV UTF-8"),
        (CLEAN.replace("label", "text"), "utf-8", "no header with the columns"),
        (CLEAN.replace('"', ""), "utf-8", "line 4: it has more cells"),
        (CLEAN.replace("007", '"007'), "utf-8", "Check its quotes"),
        (CLEAN + "a.jpg,dog\n", "utf-8", "line 5: 'a.jpg' is both '007' and 'dog'"),
        ("file_name,label\nz.jpg,1\n", "utf-8", "labels none of the pictures"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, text, encoding, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, encoding)


def test_a_name_that_two_pictures_have_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("file_name,label\n1.jpg,cat\n")
    with pytest.raises(InputError, match=r"may be a/1.jpg or b/1.jpg"):
        given_labels(tmp_path, ["a/1.jpg", "b/1.jpg"], tmp_path / "t.csv")


def test_a_folders_own_tables_label_it_unless_they_are_about_something_else(own_pictures):
    paths, before = list_images(own_pictures), folder_digest(own_pictures)
    (own_pictures / "metadata.csv").write_text("file_name,text\ncats/0000.png,a caption\n")
    assert labels_of(own_pictures, paths) == ["cats"] * 12 + ["dogs"] * 12
    (own_pictures / "dogs/metadata.csv").write_text("file_name,label\n0001.png,pug\n")
    assert labels_of(own_pictures, paths) == ["unlabelled"] * 12 + ["pug"] + ["unlabelled"] * 11
    assert folder_digest(own_pictures) != before


def test_the_user_names_other_columns_and_is_told_which_there_are(tmp_path):
    (table := tmp_path / "metadata.csv").write_text("img_id,img_filename,y,place\n1,sub/c.png,0,1\n")
    with pytest.raises(InputError, match=r"'img_id', 'img_filename', 'y', 'place'.*--label-columns"):
        given_labels(tmp_path, PATHS, table)
    for column, label in (("y", "0"), ("place", "1")):
        assert given_labels(tmp_path, PATHS, None, ["img_filename", column]).labels[2] == label


def test_json_lines(tmp_path):
    rows = [json.dumps({"file_name": path, "label": label}) for path, label in zip(PATHS, [7, 1.5, "a,b"], strict=True)]
    (tmp_path / "metadata.jsonl").write_text("\n".join(rows))
    assert labels_of(tmp_path, PATHS) == ["7", "1.5", "a,b"]


def test_rows_of_another_folder_label_nothing(tmp_path):
    (table := tmp_path / "t.csv").write_text("file_name,label\ntrain/0.jpg,cat\ntrain/1.jpg,cat\nval/1.jpg,dog\n")
    assert given_labels(tmp_path / "val", ["0.jpg", "1.jpg"], table).labels == ["unlabelled", "dog"]
    assert given_labels(tmp_path, ["val/0.jpg", "val/1.jpg"], table).labels == ["unlabelled", "dog"]


@pytest.mark.parametrize("is_inside", [True, False])
@pytest.mark.parametrize("given", ["", "a.tar"])
def test_a_table_in_or_beside_a_tar(tmp_path, is_inside, given):
    files = {"0.png": b"x", "1.png": b"y", "metadata.csv": b"file_name,label\n0.png,cat\n1.png,dog\n"}
    if not is_inside:
        (tmp_path / "metadata.csv").write_bytes(files.pop("metadata.csv"))
    write_tar(tmp_path / "a.tar", files)
    assert labels_of(tmp_path / given, list_images(tmp_path / given)) == ["cat", "dog"]


def test_every_extraction_says_which_classes_it_found(own_pictures, tiny_vit, tmp_path, capsys):
    for said in (
        "2 classes, from the names of the folders and files: cats (12), dogs (12). 0 of 24 pictures have no class.",
        "1 class, from dogs/metadata.csv: pug (1). 23 of 24 pictures have no class.",
    ):
        asae.extract(own_pictures, tiny_vit, out=tmp_path / "store", image_size=32)
        assert said in capsys.readouterr().err
        (own_pictures / "dogs/metadata.csv").write_text("file_name,label\n0001.png,pug\n")


def test_packed_pictures_are_named_for_what_they_are(tmp_path):
    write_tar(tmp_path / "outer/train.tar", {"n01440764.tar": b"x"})
    (tmp_path / "hub").mkdir()
    (tmp_path / "hub/train-00000.parquet").write_bytes(b"PAR1")
    for given, cause in (("outer", "within a tar"), ("outer/train.tar", "within a tar"), ("hub", "load_dataset")):
        with pytest.raises(InputError, match=cause):
            list_images(tmp_path / given)


def test_each_of_many_shards_is_indexed_once(tmp_path):
    for shard in range(300):
        write_tar(tmp_path / f"{shard}.tar", {"a.png": b"x"})
    paths = list_images(tmp_path)
    with mock.patch.object(tarfile, "open", side_effect=AssertionError):
        assert {open_file(tmp_path / path).read() for path in paths} == {b"x"}


def test_labels_are_stored_and_change_without_extracting_again(own_pictures, tiny_vit, tmp_path):
    paths, command = list_images(own_pictures), ["extract", str(own_pictures), "--backbone", tiny_vit]
    command += ["--image-size", "32", "--out", str(out := tmp_path / "store")]
    for table, prefix in ((own_pictures / "metadata.csv", "own"), (tmp_path / "other.csv", "other")):
        table.write_text("file_name,label\n" + "".join(f"{path},{prefix} {path[-5]}\n" for path in paths))
    assert main(command) == 0
    assert asae.ActivationStore(out).labels[:2] == ["own 0", "own 2"]
    assert asae.ActivationStore(out, labels=tmp_path / "other.csv").labels[:2] == ["other 0", "other 2"]
    written = next(out.glob("*.bin")).stat().st_mtime_ns
    assert main([*command, "--labels", str(tmp_path / "other.csv")]) == 0
    assert asae.ActivationStore(out).subset([1]).labels == ["other 2"]
    assert next(out.glob("*.bin")).stat().st_mtime_ns == written


def test_shards_give_the_store_of_their_unpacked_pictures(pictures, store, tiny_vit, tmp_path):
    for shard in range(2):
        files = {"./._0000.png": b"litter"}
        for index in range(12 * shard, 12 * shard + 12):
            files[f"./{index:04d}.png"] = (pictures / store.paths[index]).read_bytes()
            files[f"./{index:04d}.cls"] = f"{store.labels[index]}\n".encode()
        write_tar(tmp_path / f"shards/train-{shard:03d}.tar", files)
    options = {"image_size": 32, "precision": "float32"}
    packed = asae.extract(tmp_path / "shards", tiny_vit, out=tmp_path / "store", **options)
    np.testing.assert_array_equal(next(packed.chunks()), next(store.chunks()))
    assert (packed.paths[13], packed.labels, packed.picture(13)) == (
        "train-001.tar/0013.png",
        store.labels,
        store.picture(13),
    )
    command = ["fit", str(tmp_path / "shards/train-001.tar"), "--backbone", tiny_vit, "--image-size", "32", "--explore"]
    assert main([*command, "--max-steps", "5", "--out", str(tmp_path / "model")]) == 0
    assert asae.ActivationStore(tmp_path / "model/activations").labels == ["dogs"] * 12


def test_a_tar_names_a_class_unless_it_is_a_numbered_shard(tmp_path):
    paths = ["cats.tar/1.jpg", "shard-01.tar/dogs/2.jpg", "n01440764.tar/n01440764_1.JPEG", "0001.tar/3.jpg"]
    assert labels_of(tmp_path, paths) == ["cats", "dogs", "tench", "unlabelled"]


def test_tars_beside_loose_pictures_are_left_alone_and_members_stay_inside(own_pictures, tmp_path):
    write_tar(own_pictures / "backup.tar", {"a.png": b"x"})
    assert len(list_images(own_pictures)) == 24
    write_tar(tmp_path / "odd.tar", {"../a.png": b"x", "/etc/b.png": b"y"})
    assert list_images(tmp_path / "odd.tar") == ["a.png", "etc/b.png"]


def test_a_cut_or_compressed_tar_is_refused(tmp_path):
    write_tar(tmp_path / "a.tar.gz", {"a.png": b"x"}, "w:gz")
    with pytest.raises(InputError, match="compressed"):
        list_images(tmp_path / "a.tar.gz")
    write_tar(file := tmp_path / "a.tar", {"a.png": bytes(1024), "b.png": bytes(1024)})
    for length in (2500, 1536, 100):
        file.write_bytes(file.read_bytes()[:length])
        with pytest.raises(InputError, match="truncated"):
            list_images(file)
