"""TIFFs with several channels, bands or frames; and faults that are not the picture's."""

import errno
import struct
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps, PngImagePlugin

import asae
from asae.cli import main
from asae.errors import InputError
from asae.images.decode import UnreadableImageError, read_image
from asae.images.levels import white_levels

PLANES = np.random.default_rng(0).integers(0, 256, (5, 20, 30), dtype=np.uint8)
GREY = {"photometric": "minisblack"}


def frames(planes):
    return np.stack([planes, 255 - planes])


WRITERS = {
    "OME": lambda path, planes: tifffile.imwrite(path, planes, ome=True, metadata={"axes": "CYX"}, **GREY),
    "OME, slices first": lambda path, planes: tifffile.imwrite(
        path, frames(planes), ome=True, metadata={"axes": "ZCYX"}, **GREY
    ),
    "OME, channels first": lambda path, planes: tifffile.imwrite(
        path, frames(planes).swapaxes(0, 1), ome=True, metadata={"axes": "CZYX"}, **GREY
    ),
    "ImageJ": lambda path, planes: tifffile.imwrite(path, planes, imagej=True, metadata={"axes": "CYX"}),
    "named axes": lambda path, planes: tifffile.imwrite(path, planes, metadata={"axes": "CYX"}, **GREY),
    "bands": lambda path, planes: tifffile.imwrite(path, np.dstack(planes), planarconfig="contig", **GREY),
    "planes": lambda path, planes: tifffile.imwrite(path, planes, planarconfig="separate", compression="lzw", **GREY),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_three_channels_are_colours_and_of_others_the_user_picks(tmp_path, writer, dtype):
    WRITERS[writer](file := tmp_path / "a.tif", PLANES[:3].astype(dtype))
    np.testing.assert_array_equal(read_image(file), np.dstack(PLANES[:3]))
    for count in (2, 5):
        WRITERS[writer](file, PLANES[:count].astype(dtype))
        with pytest.raises(InputError, match=f"has {count} channels.*--channels"):
            read_image(file)
    for channels, shown in (
        ([4, 0, 2], PLANES[[4, 0, 2]]),
        ([3], PLANES[[3] * 3]),
        ([1, 4], [*PLANES[[1, 4]], 0 * PLANES[0]]),
    ):
        np.testing.assert_array_equal(read_image(file, channels=channels), np.dstack(shown))
    with pytest.raises(InputError, match="no channel 5"):
        read_image(file, channels=[5])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("alpha", ["unassalpha", "assocalpha"])
def test_chosen_bands_ignore_one_that_is_tagged_as_alpha(tmp_path, dtype, alpha):
    tifffile.imwrite(file := tmp_path / "a.tif", np.dstack(PLANES[:4]).astype(dtype), extrasamples=[alpha])
    for channels in ([0, 1, 2], [3, 0, 1]):
        np.testing.assert_array_equal(read_image(file, channels=channels), np.dstack(PLANES[channels]))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_bands_are_turned_as_pillow_turns_a_picture(tmp_path, orientation):
    tags = {"extratags": [(274, "H", 1, orientation)], "planarconfig": "contig"}
    tifffile.imwrite(tmp_path / "a.tif", np.dstack(PLANES[:3]), **tags, **GREY)
    same = Image.fromarray(np.dstack(PLANES[:3]))
    same.getexif()[274] = orientation
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), ImageOps.exif_transpose(same))


def test_nothing_is_left_out_without_a_word(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "slices.tif", PLANES, **GREY)
    tifffile.imwrite(tmp_path / "infrared.tif", np.dstack(PLANES[:4]), photometric="rgb", extrasamples=[0])
    tifffile.imwrite(tmp_path / "plain.tif", np.dstack(PLANES[:4]), photometric="rgb")
    first, *rest = map(Image.fromarray, PLANES)
    first.save(tmp_path / "film.gif", save_all=True, append_images=rest)
    white_levels(tmp_path, ["slices.tif", "infrared.tif", "plain.tif", "film.gif"])
    assert "2 pictures, such as slices.tif, hold several frames" in caplog.text
    assert "1 pictures, such as infrared.tif, hold channels beyond" in caplog.text
    np.testing.assert_array_equal(read_image(tmp_path / "infrared.tif"), np.dstack(PLANES[:3]))
    np.testing.assert_array_equal(read_image(tmp_path / "slices.tif"), np.dstack(PLANES[[0] * 3]))


def test_a_channel_whose_fellows_lie_in_other_files_is_a_grey_picture(tmp_path):
    tifffile.imwrite(file := tmp_path / "0.ome.tif", PLANES[:2], ome=True, metadata={"axes": "CYX"}, **GREY)
    elsewhere = '<TiffData IFD="0" PlaneCount="1"/><TiffData FirstC="1" PlaneCount="1"><UUID FileName="1.ome.tif">'
    elsewhere += "urn:uuid:1</UUID></TiffData>"
    described = tifffile.tiffcomment(file).replace('<TiffData IFD="0" PlaneCount="2"/>', elsewhere)
    assert elsewhere in described
    tifffile.imwrite(file, PLANES[0], description=described, metadata=None)
    np.testing.assert_array_equal(read_image(file), np.dstack(PLANES[[0] * 3]))


def test_the_choice_of_channels_follows_the_store_and_its_model(tmp_path, tiny_vit, capsys):
    for folder in ("stacks", "colours"):
        (tmp_path / folder).mkdir()
    for index in range(3):
        WRITERS["OME"](tmp_path / f"stacks/{index}.tif", planes := np.roll(PLANES, index))
        Image.fromarray(np.dstack(planes[[4, 0, 2]])).save(tmp_path / f"colours/{index}.png")
    command = [
        "extract",
        str(tmp_path / "stacks"),
        "--backbone",
        tiny_vit,
        "--image-size",
        "32",
        "--precision",
        "float32",
    ]
    assert main([*command, "--out", str(tmp_path / "store")]) == 1
    assert "5 channels" in capsys.readouterr().err
    assert main([*command, "--out", str(tmp_path / "store"), "--channels", "4,0,2"]) == 0
    store = asae.ActivationStore(tmp_path / "store")
    same = asae.extract(tmp_path / "colours", tiny_vit, out=tmp_path / "same", image_size=32, precision="float32")
    np.testing.assert_array_equal(store.image(1), same.image(1))
    assert store.picture(1) == same.picture(1)
    found = asae.explain(asae.SAE(4, max_steps=5).fit(store), tmp_path / "stacks/1.tif")
    np.testing.assert_array_equal(found.picture, same.picture(1))


def test_a_missing_codec_is_not_called_corruption(tmp_path):
    tifffile.imwrite(file := tmp_path / "a.tif", PLANES[0])
    compression = struct.pack("<HHI", 259, 3, 1)
    file.write_bytes(file.read_bytes().replace(compression + b"\1\0", compression + struct.pack("<H", 34661)))
    (tmp_path / "a.jxl").write_bytes(b"\xff\x0a" + bytes(50))
    for name in ("a.tif", "a.jxl"):
        with pytest.raises(UnreadableImageError, match=r"^no installed codec reads"):
            read_image(tmp_path / name)


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(MemoryError(), "Out of memory while decoding"), (OSError(errno.EIO, "Input/output error"), "Could not read")],
)
def test_a_fault_of_the_machine_is_not_recorded_against_a_picture(
    pictures, tiny_vit, tmp_path, monkeypatch, fault, raised
):
    with monkeypatch.context() as patch:
        patch.setattr(PngImagePlugin.PngImageFile, "load", Mock(side_effect=fault))
        with pytest.raises(type(fault), match=raised):
            asae.extract(pictures, tiny_vit, out=tmp_path, image_size=32)
    assert asae.extract(pictures, tiny_vit, out=tmp_path, image_size=32).skipped == {}


def test_a_skipped_picture_is_tried_again(own_pictures, tiny_vit, tmp_path, monkeypatch):
    Image.fromarray(PLANES[0]).save(own_pictures / "cats/a.bmp")
    with monkeypatch.context() as patch:
        patch.delitem(Image.OPEN, "BMP")
        assert list(asae.extract(own_pictures, tiny_vit, out=tmp_path / "s", image_size=32).skipped) == ["cats/a.bmp"]
    assert len(asae.extract(own_pictures, tiny_vit, out=tmp_path / "s", image_size=32)) == 25
