"""Turn a picture file into what a viewer shows, and then into the square that a model sees."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms, ImageFile, ImageOps, UnidentifiedImageError

from asae.errors import InputError
from asae.images import depth

MAX_PIXELS = 300_000_000
# Pillow's own limit would refuse photographs from 200-megapixel phones.
Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS and max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "AVIF", "HEIF", "JPEG2000", "PPM", "TGA")
_TOO_LARGE = f"larger than the limit of {MAX_PIXELS // 10**6} megapixels"

with contextlib.suppress(ImportError):
    import pillow_heif

    pillow_heif.register_heif_opener()
Image.init()
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


class UnreadableImageError(InputError):
    """One picture cannot be used; the message says why."""


@contextlib.contextmanager
def open_picture(path: Path) -> Iterator[ImageFile.ImageFile]:
    """The file with only its header read. Whatever goes wrong in decoding it is put in plain words."""
    if not path.is_file():
        raise UnreadableImageError("not a file, or a broken link")
    try:
        # Given a path, Pillow maps an uncompressed grey TIFF at its upright size, and scrambles a turned one.
        with path.open("rb") as file, Image.open(file, formats=[n for n in _FORMATS if n in Image.OPEN]) as opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield opened
    except Image.DecompressionBombError:
        raise UnreadableImageError(_TOO_LARGE) from None
    except UnidentifiedImageError:
        is_heic = path.suffix.lower() in (".heic", ".heif", ".hif")
        reason = "HEIC needs `pip install pillow-heif`" if is_heic else "corrupt, or an unsupported format"
        raise UnreadableImageError(reason) from None
    except PermissionError:
        raise UnreadableImageError("permission denied") from None
    except Exception as error:  # decoders raise many kinds of error on damaged data
        raise UnreadableImageError(f"corrupt or truncated ({error})") from None


def read_image(path: Path, *, keep_alpha: bool = False, white_levels: Mapping[str, float] | None = None) -> Image.Image:
    """The first frame, upright, as 8-bit RGB on white (or as RGBA with `keep_alpha`).

    A picture of more than 8 bits is scaled by its folder's `white_levels`, or without them by its own values.
    """
    with open_picture(path) as opened:
        if depth.is_deep(opened):
            image = _scaled(*depth.deep_values(opened, path), white_levels or {})
        else:
            opened.load()
            ImageOps.exif_transpose(opened, in_place=True)
            image = _managed_colours(opened) if opened.mode in ("CMYK", "LAB") else opened
    if keep_alpha:
        return image.convert("RGBA")
    return _on_white(image)


def as_shown(image: Image.Image, white_levels: Mapping[str, float] | None = None) -> Image.Image:
    """`read_image` for a picture that is in memory. Pillow has by then cut 16-bit colour to 8 bits."""
    if image.mode[0] in "IF":
        return _on_white(_scaled(depth.grey_values(image), None, white_levels or {}))
    upright = ImageOps.exif_transpose(image)
    return _on_white(_managed_colours(upright) if upright.mode in ("CMYK", "LAB") else upright)


def _on_white(image: Image.Image) -> Image.Image:
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _scaled(values: np.ndarray, opacity: np.ndarray | None, white_levels: Mapping[str, float]) -> Image.Image:
    kind = depth.number_kind(values)
    pixels = depth.eight_bit(values, white_levels.get(kind) or depth.natural_white(float(values.max()), kind))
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
