"""Pictures of more than 8 bits must give what their 8-bit versions give."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

import asae
from asae.cli import main
from asae.errors import InputError
from asae.images.decode import read_image
from asae.images.levels import white_levels

COLOUR = np.random.default_rng(0).integers(0, 256, (20, 30, 3), dtype=np.uint8)
GREY = COLOUR[..., 0]


def write_png(path, values):
    """Pillow cannot write 16-bit colour."""
    planes = np.atleast_3d(values)
    header = struct.pack(">IIBBBBB", *planes.shape[1::-1], 16, {1: 0, 2: 4, 3: 2, 4: 6}[planes.shape[2]], 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in planes))
    chunks = [b"IHDR" + header, b"IDAT" + rows, b"IEND"]
    framed = [struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def write_planes(path, values, **options):
    if values.ndim == 2:
        return tifffile.imwrite(path, values.astype(np.int32), **options)
    return tifffile.imwrite(path, np.moveaxis(values, -1, 0), photometric="rgb", planarconfig="separate", **options)


WRITERS = {
    "png": write_png,
    "png with alpha": lambda path, values: write_png(path, np.dstack([values, np.full(GREY.shape, 65535)])),
    "tiff": tifffile.imwrite,
    "big-endian tiff": lambda path, values: tifffile.imwrite(path, values, byteorder=">"),
    "deflated tiff": lambda path, values: tifffile.imwrite(path, values, compression="zlib", predictor=True),
    "tiff in planes or 32 bits": write_planes,
    "LZW tiff in planes": lambda path, values: write_planes(path, values, compression="lzw"),
    "JPEG 2000 tiff": lambda path, values: tifffile.imwrite(path, values, compression="jpeg2000"),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("seen", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_any_depth_reads_as_its_eight_bits(bits, seen, writer, tmp_path):
    for widened in (seen.astype(int) << (bits - 8), np.rint(seen * ((2**bits - 1) / 255))):
        WRITERS[writer](tmp_path / "deep", widened.astype(np.uint16))
        assert (np.asarray(read_image(tmp_path / "deep")) == np.atleast_3d(seen)).all()


@pytest.mark.parametrize("top", [1, 255, 4095])
def test_floats_read_as_their_eight_bits(top, tmp_path):
    tifffile.imwrite(tmp_path / "deep.tif", (GREY * (top / 255)).astype(np.float32))
    assert (np.asarray(read_image(tmp_path / "deep.tif")) == GREY[..., None]).all()


@pytest.mark.parametrize("seen", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize(("planes", "deep"), [(False, False), (False, True), (True, True)])
def test_tiffs_are_turned_upright(seen, planes, deep, tmp_path):
    values, options = np.rot90(seen.astype(np.uint16) << 4 if deep else seen), {"extratags": [(274, "H", 1, 6)]}
    if planes and seen.ndim == 3:
        values, options = np.moveaxis(values, -1, 0), options | {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite(tmp_path / "deep.tif", values, **options)
    assert (np.asarray(read_image(tmp_path / "deep.tif")) == np.atleast_3d(seen)).all()


@pytest.fixture
def scans(tmp_path):
    """A bright, a dim and a very dim picture, in 8 bits and in 12."""
    for folder in ("8", "12"):
        (tmp_path / folder).mkdir()
    for index, seen in enumerate([GREY, GREY // 5, GREY // 20]):
        Image.fromarray(seen).save(tmp_path / f"8/{index}.png")
        write_png(tmp_path / f"12/{index}.png", seen.astype(np.uint16) << 4)
    return tmp_path


def test_a_folder_shares_one_scale_and_says_which(scans, tiny_vit, caplog):
    shallow, deep = (
        asae.extract(scans / bits, tiny_vit, out=scans / f"out{bits}", image_size=32) for bits in ("8", "12")
    )
    assert (next(deep.chunks()) == next(shallow.chunks())).all()
    assert deep.picture(2) == shallow.picture(2)
    assert deep.manifest["white_levels"] == {"integer": 4095}
    assert "white_levels" not in shallow.manifest
    assert "4095 as white" in caplog.text

    write_png(scans / "12/3.png", GREY.astype(np.uint16) << 6)
    rescaled = asae.extract(scans / "12", tiny_vit, out=deep.folder, image_size=32)
    assert rescaled.picture(0) == rescaled.crop(Image.fromarray(GREY // 4).convert("RGB"))
    assert (rescaled.image(3) == shallow.image(0)).all()
    assert (rescaled.image(0) != shallow.image(0)).any()


def test_the_user_sets_the_scale(scans, tiny_vit, capsys):
    (scans / "12/0.png").unlink()
    command = ["extract", str(scans / "12"), "--backbone", tiny_vit, "--image-size", "32", "--out", str(scans / "out")]
    assert main([*command, "--white-level", "4095"]) == 0
    store = asae.ActivationStore(scans / "out")
    assert store.picture(0) == store.crop(read_image(scans / "8/1.png"))
    assert main(command) == 1
    assert "another white_level (4095" in capsys.readouterr().err
    for wrong in (0, -1, float("nan"), "4095", True):
        with pytest.raises(InputError, match="white_level"):
            asae.extract(scans / "12", tiny_vit, out=scans / "out", white_level=wrong)


def test_a_hot_pixel_or_negative_values_are_pointed_out(tmp_path, caplog):
    values = (GREY.astype(np.int32) << 3) - 1000
    values[1, 1] = 65535
    tifffile.imwrite(tmp_path / "scan.tif", values)
    assert white_levels(tmp_path, ["scan.tif"]) == {"integer": 65535}
    assert "nearly black" in caplog.text
    assert "cut off" in caplog.text
