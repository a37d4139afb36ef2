"""Arrays and files of activations, as users hold them."""

import pickle
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import asae
from asae.activations import array_shards
from asae.activations.array_shards import ArrayShards
from asae.activations.splits import split
from asae.cli import main
from asae.errors import InputError

# Whole numbers that every float type holds: (images, rows, columns, channels).
MAPS = np.random.default_rng(0).integers(-100, 100, (20, 3, 3, 5)).astype(np.float32)
IMAGES, ROWS = MAPS.reshape(20, 9, 5), MAPS.reshape(-1, 5)


def write_hdf5(path, array, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("slide/features", data=array, **options)


WRITERS = {
    "a.npy": np.save,
    "big-endian.npy": lambda path, array: np.save(path, np.asfortranarray(array.astype(">f8"))),
    "a.npz": lambda path, array: np.savez(path, acts=array),
    "fortran.npz": lambda path, array: np.savez(path, np.asfortranarray(array.astype(np.int8))),
    "packed.npz": lambda path, array: np.savez_compressed(path, acts=array),
    "a.safetensors": lambda path, array: safetensors.torch.save_file(
        {"x": torch.tensor(array).bfloat16().contiguous()}, path
    ),
    "a.pt": lambda path, array: torch.save(torch.tensor(array, requires_grad=True), path),
    "nested.pth": lambda path, array: torch.save({"step": 3, "acts": [torch.tensor(array).half()]}, path),
    "old.pt": lambda path, array: torch.save(torch.tensor(array), path, _use_new_zipfile_serialization=False),
    "a.h5": write_hdf5,
    "packed.h5": lambda path, array: write_hdf5(path, array, compression="gzip"),
}


def rows_of(tokens):
    return torch.cat(list(tokens.chunks(7))).numpy()


@pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE, asae.SemiNMF, asae.ConvexNMF])
def test_estimators_take_images_of_tokens(kind):
    kind = partial(kind, init="anchors") if kind is asae.ArchetypalSAE else kind  # priming would use the images
    flat = kind(6, max_steps=5, random_state=0).fit(IMAGES[:, 1:].reshape(-1, 5))
    for X in (IMAGES[:, 1:], torch.tensor(IMAGES).bfloat16()[:, 1:]):
        model = kind(6, max_steps=5, random_state=0).fit(X)
        np.testing.assert_array_equal(model.components_, flat.components_)
        assert (model.transform(X) != flat.transform(IMAGES[:, 1:].reshape(-1, 5))).nnz == 0
    with pytest.raises(InputError, match="channels last"):
        flat.transform(MAPS)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("array", [ROWS, IMAGES, MAPS, MAPS.transpose(0, 3, 1, 2)], ids=lambda array: str(array.shape))
def test_every_format_and_shape_gives_the_same_rows(tmp_path, name, array):
    WRITERS[name](tmp_path / name, array)
    data = ArrayShards(tmp_path / name, rows_per_image=9 if array is ROWS else None)
    np.testing.assert_array_equal(rows_of(pickle.loads(pickle.dumps(data))), ROWS)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_named(tmp_path, name):
    WRITERS[name](file := tmp_path / name, ROWS)
    for length in (file.stat().st_size // 2, 5, 0):
        file.write_bytes(file.read_bytes()[:length])
        with pytest.raises(InputError, match=f"{name} is not an intact"):
            ArrayShards(file)


def test_a_folder_of_mixed_shards_in_the_order_of_their_numbers(tmp_path):
    for index, ((name, write), part) in enumerate(
        zip(WRITERS.items(), np.array_split(IMAGES, len(WRITERS)), strict=True)
    ):
        write(tmp_path / f"part-{4 * index}-{name}", part)
    (tmp_path / "._part-0-a.npy").write_bytes(b"litter")
    (tmp_path / "README.txt").write_text("notes")
    np.testing.assert_array_equal(rows_of(ArrayShards(tmp_path)), ROWS)
    np.save(tmp_path / "wider.npy", np.zeros((2, 9, 6)))
    with pytest.raises(InputError, match=r"wider.npy has shape \(2, 9, 6\)"):
        ArrayShards(tmp_path)


def test_more_shards_than_the_usual_limit_of_open_files(tmp_path):
    for index in range(300):
        np.save(tmp_path / f"{index}.npy", ROWS[:2])
    script = (
        "import resource, sys, pathlib; from asae.activations.array_shards import ArrayShards\n"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (256, 4096))\n"
        "print(ArrayShards(pathlib.Path(sys.argv[1]), rows_per_image=1).n_tokens)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, check=True).stdout == b"600\n"


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_numpy_files_are_mapped(tmp_path, name):
    WRITERS[name](tmp_path / name, np.ones((2000, 8, 16, 16), np.float32))
    tracemalloc.start()
    _ = ArrayShards(tmp_path / name).fingerprint
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / name).stat().st_size / 10


def test_unclear_files_list_the_choices(tmp_path):
    np.savez(file := tmp_path / "both.npz", acts=MAPS[..., :3], labels=np.arange(20))
    with pytest.raises(InputError, match=r"--tensor from: 'acts' \(20, 3, 3, 3\), 'labels' \(20,\)"):
        ArrayShards(file)
    with pytest.raises(InputError, match="no tensor 'act'"):
        ArrayShards(file, "act")
    with pytest.raises(InputError, match="--channel-axis 1"):
        ArrayShards(file, "acts")
    with pytest.raises(InputError, match="Give 1 to 3"):
        ArrayShards(file, "acts", 4)
    np.testing.assert_array_equal(rows_of(ArrayShards(file, "acts", -1)), ROWS[:, :3])


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(("protocol", "is_zip"), [(2, True), (4, True), (4, False)])
def test_a_pickle_never_runs(tmp_path, protocol, is_zip):
    content = {"acts": torch.tensor(ROWS), "extra": Touches(tmp_path / "ran")}
    torch.save(content, tmp_path / "a.pt", pickle_protocol=protocol, _use_new_zipfile_serialization=is_zip)
    (tmp_path / "bare.pt").write_bytes(pickle.dumps(content["extra"], protocol))
    np.savez(tmp_path / "a.npz", np.array([Touches(tmp_path / "ran")]))
    for name, message in (("a.pt", "could run code"), ("bare.pt", "could run code"), ("a.npz", "not an intact")):
        with pytest.raises(InputError, match=message):
            ArrayShards(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@given(st.lists(st.tuples(st.integers(2, 5), st.integers(1, 6)), min_size=2, max_size=4), st.booleans())
def test_no_image_is_cut_lost_or_shared(tmp_path_factory, shapes, halves):
    folder, first = tmp_path_factory.mktemp("shards"), 0
    for index, (images, tokens) in enumerate(shapes):
        np.save(folder / f"{index}.npy", np.broadcast_to(first + np.arange(images)[:, None, None], (images, tokens, 7)))
        first += images
    train, test = split(data := ArrayShards(folder), 0.25, halves=halves)
    parts = [rows_of(part)[:, 0] for part in (*train, test)]
    assert len(parts) == 2 + halves
    assert sorted(image for part in parts for image in set(part)) == list(range(first))
    assert sorted(np.concatenate(parts)) == rows_of(data)[:, 0].tolist()


def clusters(count, length, rng):
    return rng.standard_normal((count, 1, 16)) + 0.7 * rng.standard_normal((count, length, 16))


def parts_of(source, **options):
    halves, test = split(ArrayShards(source, **options), 0.1, halves=True)
    return [rows_of(part) for part in (*halves, test)]


def owners_of(rows, groups):
    """The first index of each row within (groups, rows, features)."""
    owners = {row.tobytes(): index for index, group in enumerate(groups) for row in group.astype(np.float32)}
    return {owners[row.tobytes()] for row in rows}


@pytest.mark.parametrize("size", [7, 100])
@pytest.mark.parametrize("n_files", [1, 11])
def test_one_row_an_image_is_split_alike_in_any_order(tmp_path, size, n_files):
    rows = clusters(12, size, rng := np.random.default_rng(size)).reshape(-1, 16)
    np.save(tmp_path / "shuffled.npy", rng.permutation(rows))
    shuffled = parts_of(tmp_path / "shuffled.npy", rows_per_image=1)
    (tmp_path / "sorted").mkdir()
    for index, shard in enumerate(np.array_split(rows, n_files)):
        np.save(tmp_path / f"sorted/{index}.npy", shard)
    for ours, theirs in zip(parts_of(tmp_path / "sorted", rows_per_image=1), shuffled, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_flattened_tokens_need_their_number_and_then_stay_with_their_image(tmp_path):
    images = clusters(60, 24, np.random.default_rng(0))
    np.save(flat := tmp_path / "flat.npy", images.reshape(-1, 16))
    np.save(tmp_path / "whole.npy", images)
    with pytest.raises(InputError, match="Give --rows-per-image"):
        ArrayShards(flat)
    for ours, theirs in zip(parts_of(flat, rows_per_image=24), parts_of(tmp_path / "whole.npy"), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("n_files", [4, 20])
def test_slides_of_any_length_stay_whole(tmp_path, n_files):
    rng = np.random.default_rng(0)
    slides = [clusters(1, rng.integers(20, 90), rng)[0] for _ in range(n_files)]
    for index, slide in enumerate(slides):
        with h5py.File(tmp_path / f"slide-{index}.h5", "w") as file:
            file.create_dataset("features", data=slide, chunks=(1, 16), maxshape=(None, 16))
            file["coords"] = np.zeros((len(slide), 2), int)
    parts = parts_of(tmp_path, tensor="features", rows_per_image="file")
    assert sorted(index for part in parts for index in owners_of(part, slides)) == list(range(n_files))


def test_a_folder_with_one_vector_a_file(tmp_path):
    for index, row in enumerate(ROWS[:12]):
        np.save(tmp_path / f"{index}.npy", row)
    np.testing.assert_array_equal(rows_of(data := ArrayShards(tmp_path)), ROWS[:12])
    assert not data.is_by_image


def test_features_beside_coordinates_must_be_named(tmp_path):
    with h5py.File(file := tmp_path / "slide.h5", "w") as slide:
        slide["features"], slide["coords"] = ROWS.astype(np.int8), ROWS[:, :2]
    with pytest.raises(InputError, match=r"--tensor from: 'coords' \(180, 2\), 'features'"):
        ArrayShards(file, rows_per_image=1)
    np.testing.assert_array_equal(rows_of(ArrayShards(file, "features", rows_per_image=1)), ROWS)


def test_bfloat16_gives_its_numbers_where_the_file_says_so_and_is_refused_elsewhere(tmp_path):
    bits, bfloat16 = torch.tensor(IMAGES).bfloat16().view(torch.int16).numpy(), h5py.h5t.IEEE_F32LE.copy()
    bfloat16.set_fields(15, 7, 8, 0, 7)
    bfloat16.set_precision(16)
    bfloat16.set_size(2)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        space = h5py.h5s.create_simple(bits.shape)
        h5py.h5d.create(file.id, b"x", bfloat16, space).write(space, space, bits, bfloat16)
    np.testing.assert_array_equal(rows_of(ArrayShards(tmp_path / "a.h5")), ROWS)
    for name, dtype in (("a.npy", np.uint16), ("a.npy", "V2"), ("a.h5", np.uint16), ("a.npz", np.int16)):
        WRITERS[name](tmp_path / name, bits.view(dtype))
        with pytest.raises(InputError, match="bits of bfloat16"):
            ArrayShards(tmp_path / name)


@pytest.mark.parametrize("save", [np.save, lambda file, array: torch.save(torch.tensor(array), file)])
def test_several_saves_into_one_file_are_refused(tmp_path, save):
    with (tmp_path / "all").open("wb") as file:
        for part in np.split(IMAGES, 5):
            save(file, part)
    with pytest.raises(InputError, match="more than one array"):
        ArrayShards(tmp_path / "all")


@pytest.mark.parametrize("shape", [(120, 9, 5), (120, 5)])
def test_copies_stay_on_one_side_and_are_counted(tmp_path, shape, caplog):
    distinct = IMAGES if len(shape) == 3 else IMAGES[:, :1]
    np.save(tmp_path / "copies.npy", np.tile(distinct, (6, 1, 1)).reshape(shape))
    parts = parts_of(tmp_path / "copies.npy", rows_per_image=distinct.shape[1])
    assert sorted(index for part in parts for index in owners_of(part, distinct)) == list(range(20))
    assert sum(map(len, parts)) == np.prod(shape[:-1])
    assert "100 of 120" in caplog.text


@pytest.mark.parametrize(("order", "axis"), [((2, 0, 1), 0), ((2, 0, 1), -3), ((0, 1, 2), None)])
def test_a_folder_with_one_image_a_file(tmp_path, order, axis):
    for index, image in enumerate(MAPS):
        np.save(tmp_path / f"{index}.npy", image.transpose(order))
    data = ArrayShards(tmp_path, channel_axis=axis)
    np.testing.assert_array_equal(rows_of(data), ROWS)
    assert data.image_starts.tolist() == list(range(0, 181, 9))
    if axis is not None:
        with pytest.raises(InputError, match="--channel-axis 0 for one image"):
            ArrayShards(tmp_path)


def test_many_small_files_are_not_all_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(array_shards, "_MANY_FILES", 10)
    monkeypatch.setattr(array_shards, "_SMALL_BYTES", 5000)
    (tmp_path / "in").mkdir()
    arrays = [np.tile(image, (50 if index % 7 == 3 else 1, 1)) for index, image in enumerate(IMAGES)]
    for index, array in enumerate(arrays):
        torch.save(torch.tensor(array), tmp_path / f"in/{index}.pt")
    data = ArrayShards(tmp_path / "in", rows_per_image="file", scratch=tmp_path / "scratch")
    np.testing.assert_array_equal(rows_of(pickle.loads(pickle.dumps(data))), np.concatenate(arrays))
    assert [file.stat().st_size for file in tmp_path.glob("scratch/*")] == [17 * IMAGES[0].nbytes]
    del data
    assert not list(tmp_path.glob("scratch/*"))


@pytest.mark.parametrize("name", ["a.npz", "packed.npz", "a.pt", "packed.h5"])
def test_zeroed_bytes_are_found_where_the_format_has_a_checksum(tmp_path, name):
    WRITERS[name](file := tmp_path / name, np.random.default_rng(0).normal(size=(2000, 16)).astype(np.float32))
    content, middle = file.read_bytes(), file.stat().st_size // 2
    file.write_bytes(content[:middle] + bytes(400) + content[middle + 400 :])
    with pytest.raises(InputError, match=f"{name} is not an intact"):
        ArrayShards(file)


def test_the_command_gives_one_model_from_a_file_and_from_its_shards(tmp_path, capsys):
    safetensors.torch.save_file({"x": torch.tensor(IMAGES), "y": torch.zeros(20)}, tmp_path / "all.safetensors")
    (tmp_path / "shards").mkdir()
    for index, part in enumerate(np.split(MAPS.transpose(0, 3, 1, 2), 4)):
        torch.save(torch.tensor(part), tmp_path / f"shards/{index}.pt")
    for source, out, *flags in (("all.safetensors", "one", "--tensor", "x"), ("shards", "two")):
        assert main(["fit", str(tmp_path / source), "--out", str(tmp_path / out), "--max-steps", "9", *flags]) == 0
        assert "162 to train on, 18 held out" in capsys.readouterr().out
    np.testing.assert_array_equal(*(asae.load(tmp_path / out).components_ for out in ("one", "two")))
