"""Turn a picture file into what a viewer shows, and then into the square that a model sees."""

import contextlib
import errno
import io
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from asae.errors import InputError
from asae.images import depth, tiff
from asae.images.archives import open_file
from asae.images.channels import Channels, ChannelsError, pick_channels

MAX_PIXELS = 300_000_000
# Pillow's own limit would refuse photographs from 200-megapixel phones.
Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS and max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "AVIF", "HEIF", "JPEG2000", "PPM", "TGA")
_TOO_LARGE = f"larger than the limit of {MAX_PIXELS // 10**6} megapixels"
_OF_THE_MACHINE = (errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ESTALE)

with contextlib.suppress(ImportError):
    import pillow_heif

    pillow_heif.register_heif_opener()
Image.init()
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


class UnreadableImageError(InputError):
    """One picture cannot be used; the message says why."""


class Stored(NamedTuple):
    """A file's first frame. A picture of more than 8 bits has `values`, which still need a scale."""

    image: Image.Image | None = None
    values: NDArray[Any] | None = None
    opacity: NDArray[np.uint8] | None = None
    left_out: str | None = None  # what else the file holds: "frames" or "channels"


@contextlib.contextmanager
def _decoding(path: Path) -> Iterator[IO[bytes]]:
    """Whatever goes wrong is put in plain words. A fault of the machine is never blamed on the picture."""
    try:
        with open_file(path) as file:
            yield file
    except InputError:
        raise
    except FileNotFoundError:
        raise UnreadableImageError("not a file, or a broken link") from None
    except Image.DecompressionBombError:
        raise UnreadableImageError(_TOO_LARGE) from None
    except UnidentifiedImageError:
        raise UnreadableImageError(_why_unidentified(path.suffix.lower())) from None
    except PermissionError:
        raise UnreadableImageError("permission denied") from None
    except tiff.NoCodecError as error:
        raise UnreadableImageError(f"no installed codec reads {error}") from None
    except Exception as error:  # decoders raise many kinds of error on damaged data
        if isinstance(error, MemoryError) or re.search("out of memory|decoder error -9", str(error)):
            raise MemoryError(
                f"Out of memory while decoding {path}. Finished work is kept: free some memory and run the same "
                "command again."
            ) from None
        if getattr(error, "errno", None) in _OF_THE_MACHINE:
            raise OSError(f"Could not read {path}: {error}") from None
        if re.search("not (available|installed|supported|implemented)", str(error)):
            raise UnreadableImageError(f"no installed codec reads it ({error})") from None
        raise UnreadableImageError(f"corrupt or truncated ({error})") from None


def _why_unidentified(suffix: str) -> str:
    if Image.registered_extensions().get(suffix) in _FORMATS or not suffix:
        return "corrupt, or an unsupported format"
    is_heic = suffix in (".heic", ".heif", ".hif")
    return "HEIC needs `pip install pillow-heif`" if is_heic else f"no installed codec reads {suffix} files"


def read_stored(path: Path, channels: Channels = None, *, only_deep: bool = False) -> Stored:
    """With `only_deep`, a picture of 8 bits is judged by its header, and not decoded."""
    with _decoding(path) as file:
        is_tiff = file.read(4) in tiff.SIGNATURES
        file.seek(0)
        if is_tiff and not (header := tiff.Tiff(file, channels is not None)).suits_pillow():
            return _of_tiff(header, path, channels, only_deep)
        file.seek(0)
        # Given a path, Pillow maps an uncompressed grey TIFF at its upright size, and scrambles a turned one.
        opened = Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
        _check_size(opened.width * opened.height)
        # A phone's JPEG holds a depth or gain map as a further frame.
        has_more = header.n_frames > 1 if is_tiff else opened.format != "MPO" and getattr(opened, "is_animated", False)
        left_out = "frames" if has_more else None
        if depth.is_deep(opened):
            values, opacity = depth.deep_values(opened, file)
            return Stored(None, pick_channels(values, channels, path), None if channels else opacity, left_out)
        if only_deep:
            return Stored(left_out=left_out)
        opened.load()
        ImageOps.exif_transpose(opened, in_place=True)
        image = _managed_colours(opened) if opened.mode in ("CMYK", "LAB") else opened
        return Stored(_with_channels(image, channels, path), left_out=left_out)


def _check_size(n_pixels: int) -> None:
    if n_pixels > MAX_PIXELS:
        raise Image.DecompressionBombError


def _of_tiff(header: tiff.Tiff, path: Path, channels: Channels, only_deep: bool) -> Stored:
    _check_size(header.n_pixels * max(header.n_channels // 4, 1))
    left_out = "frames" if header.n_frames > 1 else None
    if channels is None and header.n_channels not in (1, 3):
        if header.is_stack or not header.is_rgb:
            raise ChannelsError(
                f"{path} has {header.n_channels} channels. Say which to show as red, green and blue with channels= "
                "(--channels 0,1,2), or name one to show in grey."
            )
        channels, left_out = (0, 1, 2), "channels"
    if only_deep and not header.is_deep:
        return Stored(left_out=left_out)
    values, opacity = header.read()
    values = np.nan_to_num(
        pick_channels(values[..., 0] if header.n_channels == 1 else values, channels, path), posinf=0, neginf=0
    )
    if opacity is not None:
        opacity = depth.eight_bit(opacity, 1 if opacity.dtype.kind == "f" else np.iinfo(opacity.dtype).max)
    if header.is_deep:
        return Stored(None, values, opacity, left_out)
    return Stored(_picture(values.clip(min=0).astype(np.uint8), opacity), left_out=left_out)


def _with_channels(image: Image.Image, channels: Channels, path: Path | str) -> Image.Image:
    if channels is None or Image.getmodebase(image.mode) == "L":
        return image
    return Image.fromarray(
        pick_channels(np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB")), channels, path)
    )


def read_image(
    path: Path, *, keep_alpha: bool = False, white_levels: Mapping[str, float] | None = None, channels: Channels = None
) -> Image.Image:
    """The first frame, upright, as 8-bit RGB on white (or as RGBA with `keep_alpha`).

    A picture of more than 8 bits is scaled by its folder's `white_levels`, or without them by its own values.
    """
    image, values, opacity, _ = read_stored(path, channels)
    image = image or _scaled(np.asarray(values), opacity, white_levels or {})
    return image.convert("RGBA") if keep_alpha else _on_white(image)


def as_shown(
    image: Image.Image, white_levels: Mapping[str, float] | None = None, channels: Channels = None
) -> Image.Image:
    """`read_image` for a picture that is in memory. Pillow has by then cut 16-bit colour to 8 bits."""
    if image.mode[0] in "IF":
        return _on_white(_scaled(depth.grey_values(image), None, white_levels or {}))
    upright = ImageOps.exif_transpose(image)
    upright = _managed_colours(upright) if upright.mode in ("CMYK", "LAB") else upright
    return _on_white(_with_channels(upright, channels, "The picture"))


def _on_white(image: Image.Image) -> Image.Image:
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _scaled(values: np.ndarray, opacity: np.ndarray | None, white_levels: Mapping[str, float]) -> Image.Image:
    kind = depth.number_kind(values)
    pixels = depth.eight_bit(values, white_levels.get(kind) or depth.natural_white(float(values.max()), kind))
    return _picture(pixels, opacity)


def _picture(pixels: NDArray[np.uint8], opacity: NDArray[np.uint8] | None) -> Image.Image:
    return Image.fromarray(pixels if opacity is None else np.dstack([pixels, opacity]))


def _managed_colours(image: Image.Image) -> Image.Image:
    if profile := image.info.get("icc_profile"):
        with contextlib.suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            return ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB") or image
    return image.convert("RGB")


@dataclass(frozen=True)
class Crop:
    """Resize to `resize` (the shorter side, or both if `squash`), then cut the central `size` square."""

    size: int
    resize: int
    squash: bool
    resample: int
    # torchvision rounds the crop's offset, and transformers floors it.
    round_offset: bool = False

    def __call__(self, image: Image.Image) -> Image.Image:
        (left, right), (top, bottom) = (self._span(side, min(image.size)) for side in image.size)
        # Resizing only the part that is kept spares a panorama from being blown up first.
        return image.resize((self.size, self.size), self.resample, box=(left, top, right, bottom))

    def _span(self, side: int, shortest: int) -> tuple[float, float]:
        resized = self.resize if self.squash else self.resize * side // shortest
        margin = (resized - self.size) / 2
        start = round(margin) if self.round_offset else int(margin)
        return start * side / resized, min((start + self.size) * side / resized, side)
