"""Arrays and files of activations, as users hold them."""

import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import asae
from asae.activations.array_shards import ArrayShards
from asae.activations.splits import split
from asae.cli import main
from asae.errors import InputError

# Whole numbers that every float type holds: (images, rows, columns, channels).
MAPS = np.random.default_rng(0).integers(-100, 100, (20, 3, 3, 5)).astype(np.float32)
IMAGES, ROWS = MAPS.reshape(20, 9, 5), MAPS.reshape(-1, 5)
WRITERS = {
    "a.npy": np.save,
    "big-endian.npy": lambda path, array: np.save(path, np.asfortranarray(array.astype(">f8"))),
    "a.npz": lambda path, array: np.savez(path, acts=array),
    "fortran.npz": lambda path, array: np.savez(path, np.asfortranarray(array.astype(np.int16))),
    "packed.npz": lambda path, array: np.savez_compressed(path, acts=array),
    "a.safetensors": lambda path, array: safetensors.torch.save_file(
        {"x": torch.tensor(array).bfloat16().contiguous()}, path
    ),
    "a.pt": lambda path, array: torch.save(torch.tensor(array, requires_grad=True), path),
    "nested.pth": lambda path, array: torch.save({"step": 3, "acts": [torch.tensor(array).half()]}, path),
    "old.pt": lambda path, array: torch.save(torch.tensor(array), path, _use_new_zipfile_serialization=False),
}


def rows_of(tokens):
    return torch.cat(list(tokens.chunks(7))).numpy()


@pytest.mark.parametrize("kind", [asae.SAE, asae.ArchetypalSAE, asae.SemiNMF, asae.ConvexNMF])
def test_estimators_take_images_of_tokens(kind):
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
    np.testing.assert_array_equal(rows_of(pickle.loads(pickle.dumps(ArrayShards(tmp_path / name)))), ROWS)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_named(tmp_path, name):
    WRITERS[name](file := tmp_path / name, ROWS)
    for length in (file.stat().st_size // 2, 5, 0):
        file.write_bytes(file.read_bytes()[:length])
        with pytest.raises(InputError, match=f"{name} is not an intact"):
            ArrayShards(file)


def test_a_folder_of_mixed_shards_in_the_order_of_their_numbers(tmp_path):
    for index, ((name, write), part) in enumerate(zip(WRITERS.items(), np.array_split(IMAGES, 9), strict=True)):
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
        "print(ArrayShards(pathlib.Path(sys.argv[1])).n_tokens)"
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


def test_a_pickle_never_runs(tmp_path):
    torch.save({"acts": torch.tensor(ROWS), "extra": Touches(tmp_path / "ran")}, tmp_path / "a.pt")
    np.savez(tmp_path / "a.npz", np.array([Touches(tmp_path / "ran")]))
    for name, message in (("a.pt", "could run code"), ("a.npz", "not an intact")):
        with pytest.raises(InputError, match=message):
            ArrayShards(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@given(st.lists(st.tuples(st.integers(2, 5), st.integers(1, 6)), min_size=2, max_size=4), st.booleans())
def test_no_image_is_cut_lost_or_shared(tmp_path_factory, shapes, halves):
    folder, first = tmp_path_factory.mktemp("shards"), 0
    for index, (images, tokens) in enumerate(shapes):
        np.save(folder / f"{index}.npy", np.broadcast_to(first + np.arange(images)[:, None, None], (images, tokens, 2)))
        first += images
    train, test = split(data := ArrayShards(folder), 0.25, halves=halves)
    parts = [rows_of(part)[:, 0] for part in (*train, test)]
    assert len(parts) == 2 + halves
    assert sorted(image for part in parts for image in set(part)) == list(range(first))
    assert sorted(np.concatenate(parts)) == rows_of(data)[:, 0].tolist()


def test_plain_rows_lose_their_tail_at_a_files_edge_if_one_is_near(tmp_path):
    for index, image in enumerate(IMAGES):
        np.save(tmp_path / f"{index}.npy", image)
    assert np.array_equal(rows_of(split(ArrayShards(tmp_path), 0.12)[1]), ROWS[-18:])
    assert np.array_equal(rows_of(split(ArrayShards(tmp_path / "0.npy"), 0.2)[1]), IMAGES[0, -2:])


def test_the_command_gives_one_model_from_a_file_and_from_its_shards(tmp_path, capsys):
    safetensors.torch.save_file({"x": torch.tensor(IMAGES), "y": torch.zeros(20)}, tmp_path / "all.safetensors")
    (tmp_path / "shards").mkdir()
    for index, part in enumerate(np.split(MAPS.transpose(0, 3, 1, 2), 4)):
        torch.save(torch.tensor(part), tmp_path / f"shards/{index}.pt")
    for source, out, *flags in (("all.safetensors", "one", "--tensor", "x"), ("shards", "two")):
        assert main(["fit", str(tmp_path / source), "--out", str(tmp_path / out), "--max-steps", "9", *flags]) == 0
        assert "162 to train on, 18 held out" in capsys.readouterr().out
    np.testing.assert_array_equal(*(asae.load(tmp_path / out).components_ for out in ("one", "two")))
