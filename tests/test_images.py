import io
import os
import struct
import unicodedata
import zipfile
import zlib

import numpy as np
import pytest
from PIL import Image

from asae.errors import InputError
from asae.images import emoji
from asae.images.collages import collages, object_sets
from asae.images.decode import Crop, UnreadableImageError, read_image
from asae.images.folder import list_images, split_images
from asae.images.labels import class_names
from asae.images.sample import download_sample, photos_checksum

# Red, green over blue, grey: any flip, turn or channel swap shows.
SEEN = (
    np.array([[[200, 30, 30], [30, 200, 30]], [[30, 30, 200], [120, 120, 120]]], np.uint8).repeat(24, 0).repeat(32, 1)
)
PICTURE = Image.fromarray(SEEN)


def assert_looks_like(path, expected, tolerance=4):
    image = read_image(path)
    assert image.mode == "RGB"
    assert np.asarray(image).shape == expected.shape
    assert np.abs(np.asarray(image).astype(int) - expected).mean() < tolerance


@pytest.mark.parametrize(
    ("name", "mode", "kind"),
    [
        ("a.jpg", "RGB", "JPEG"),
        ("cmyk.jpg", "CMYK", "JPEG"),
        ("really-png.JPEG", "RGB", "PNG"),
        ("alpha.png", "RGBA", "PNG"),
        ("a.WebP", "RGB", "WEBP"),
        ("cmyk.tif", "CMYK", "TIFF"),
        ("a.bmp", "RGB", "BMP"),
        ("palette.gif", "RGB", "GIF"),
    ],
)
def test_formats_look_as_in_a_viewer(tmp_path, name, mode, kind):
    PICTURE.convert(mode).save(tmp_path / name, kind)
    assert_looks_like(tmp_path / name, SEEN)


@pytest.mark.parametrize("name", ["deep.png", "deep.tiff"])
def test_sixteen_bits_are_scaled_and_not_clipped(tmp_path, name):
    Image.fromarray(SEEN[..., 0].astype(np.uint16) * 257).save(tmp_path / name)
    assert_looks_like(tmp_path / name, SEEN[..., [0, 0, 0]], tolerance=0.01)


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_transparency_shows_white(tmp_path, mode):
    Image.new(mode, (4, 4), 0).save(tmp_path / "clear.png", **({"transparency": 0} if mode == "P" else {}))
    assert_looks_like(tmp_path / "clear.png", np.full((4, 4, 3), 255), tolerance=0.01)


@pytest.mark.parametrize("name", ["turned.jpg", "turned.png", "turned.tiff", "turned.webp"])
def test_exif_rotation_is_applied_once(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    PICTURE.transpose(Image.Transpose.ROTATE_90).save(tmp_path / name, exif=exif)
    assert_looks_like(tmp_path / name, SEEN)


@pytest.mark.parametrize("size", [(1, 1), (60000, 2), (3, 9000)])
@pytest.mark.parametrize("squash", [False, True])
def test_extreme_shapes_crop(size, squash):
    cropped = Crop(28, 32, squash, Image.Resampling.BICUBIC)(Image.new("RGB", size, (9, 99, 199)))
    assert (np.asarray(cropped) == np.full((28, 28, 3), (9, 99, 199))).all()


def test_unreadable_pictures_give_their_reason(tmp_path):
    buffer = io.BytesIO()
    PICTURE.save(buffer, "PNG")
    header = b"IHDR" + struct.pack(">II", 20000, 20000) + buffer.getvalue()[24:29]
    files = {
        "truncated": ("cut.png", buffer.getvalue()[:-60]),
        "corrupt": ("empty.jpg", b""),
        "300 megapixels": (
            "huge.png",
            buffer.getvalue()[:12] + header + struct.pack(">I", zlib.crc32(header)) + buffer.getvalue()[33:],
        ),
        "pillow-heif": ("phone.HEIC", b"\0\0\0\x18ftypheic" + bytes(64)),
    }
    for reason, (name, content) in files.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(UnreadableImageError, match=reason):
            read_image(tmp_path / name)


def test_listing_a_real_folder(tmp_path):
    folder, elsewhere = tmp_path / "my photos", tmp_path / "elsewhere"
    decomposed = unicodedata.normalize("NFD", "é.png")
    pictures = ["B.JPG", "a b/nested/x.Png", "no-extension", "phone.heic", "z.png", decomposed, "猫/1.jpeg"]
    litter = [".DS_Store", "._B.JPG", "__MACOSX/x.jpg", "Thumbs.db", ".ipynb_checkpoints/x.png", "notes.txt", "README"]
    for name in [*pictures, *litter, "../elsewhere/far.png"]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("text") if name in litter else PICTURE.save(folder / name, "PNG")
    (folder / "linked").symlink_to(elsewhere)
    (elsewhere / "loop").symlink_to(folder)
    os.mkfifo(folder / "pipe")
    assert list_images(folder) == [*pictures[:2], "linked/far.png", *pictures[2:]]


def test_empty_or_missing_folders_are_errors(tmp_path):
    with pytest.raises(InputError, match="No images"):
        list_images(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        list_images(tmp_path / "absent")


def test_class_names():
    paths = ["a.jpg", "cats/tabby/1.jpg", "n02325366_wood_rabbit.JPEG", "n02326432/n02326432_17.JPEG"]
    assert class_names(paths) == ["unlabelled", "cats/tabby", "wood rabbit", "hare"]


@pytest.mark.parametrize(
    ("paths", "classes"),
    [
        ("n01440764_10026_n01440764.JPEG ILSVRC2012_val_00000293_n01440764.JPEG", ["tench"] * 2),
        ("train_images_0/n01440764_18_n01440764.JPEG n01443537_2.JPEG", ["tench", "goldfish"]),
        ("train/cat/1.jpg val/cat/1.jpg Test/dog/1.jpg", ["cat", "cat", "dog"]),
        ("set/seg_train/cat/1.jpg set/seg_test/cat/1.jpg", ["set/cat"] * 2),
        ("cat/train2017/1.jpg cat/val2017/1.jpg", ["cat"] * 2),
        ("train/train/1.jpg train/bus/1.jpg val/train/1.jpg val/bus/1.jpg", ["train", "bus"] * 2),
        ("train/1.jpg bullet_train/1.jpg test_tube/1.jpg", ["train", "bullet_train", "test_tube"]),
        ("train/cat/1.jpg train/dog/1.jpg", ["cat", "dog"]),
        ("train/1.jpg val/1.jpg", ["unlabelled"] * 2),
        ("ILSVRC/train/n01440764/n01440764_1.JPEG ILSVRC/val/n01440764/7.JPEG", ["tench"] * 2),
        ("train/n01440764/images/n01440764_0.JPEG val/images/val_0.JPEG", ["tench", "unlabelled"]),
        ("cat/images/1.jpg dog/images/1.jpg", ["cat", "dog"]),
        ("n01440764_a1.JPEG n01440764_b2.JPEG n99999999/1.jpg", ["tench", "tench", "n99999999"]),
        ("n03710637_maillot.JPEG n03710721_maillot.JPEG", ["maillot (n03710637)", "maillot (n03710721)"]),
    ],
)
def test_classes_of_data_sets_as_they_are_published(paths, classes):
    assert class_names(paths.split()) == classes


@pytest.mark.parametrize(("n", "fraction", "held"), [(1000, 0.1, 100), (2, 0.01, 1), (3, 0.99, 2)])
def test_split_is_a_partition_with_both_sides(n, fraction, held):
    train, held_out = split_images(n, fraction, seed=0)
    assert len(held_out) == held
    assert sorted([*train, *held_out]) == list(range(n))


def test_themes_have_nine_to_twenty_distinct_drawn_objects():
    sets, missing_glyph = object_sets(), emoji.cut_out("\U0010fffd").tobytes()
    assert len(sets) == 12
    for theme, members in sets.items():
        assert (
            9 <= len({item.tobytes() for item in members.values()} - {missing_glyph}) == len(emoji.THEMES[theme]) <= 20
        )


def test_collage_flags_say_which_of_a_users_cut_outs_are_there(tmp_path):
    colours = [(255, 0, 0), (0, 255, 0), (0, 0, 255), (0, 0, 0), (255, 0, 255), (0, 255, 255)]
    for index, colour in enumerate(colours):
        Image.new("RGB", (30, 50), colour).save(tmp_path / f"{index}.png")
    (members,) = object_sets(tmp_path).values()
    for picture, present in collages(list(members.values()), 10, 128, seed=0):
        assert present.sum() == 4
        assert [(np.asarray(picture) == colour).all(axis=2).sum() > 50 for colour in colours] == present.tolist()


def test_sample_download_is_checked(tmp_path):
    (tmp_path / "n01_a.JPEG").write_bytes(b"photo")
    checksum, url = photos_checksum(tmp_path), (tmp_path / "sample.zip").as_uri()
    with pytest.raises(InputError, match="put its photographs in"):
        download_sample(tmp_path / "out", url, checksum)
    with zipfile.ZipFile(tmp_path / "sample.zip", "w") as archive:
        archive.writestr("repo/n01_a.JPEG", "photo")
    with pytest.raises(InputError, match="checksum"):
        download_sample(tmp_path / "out", url, "0" * 64)
    download_sample(tmp_path / "out", url, checksum)
    assert list_images(tmp_path / "out") == ["n01_a.JPEG"]
