"""Turn a picture file into what a viewer shows, and then into the square that a model sees."""

import contextlib
import io
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from asae.errors import InputError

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


def read_image(path: Path, *, keep_alpha: bool = False) -> Image.Image:
    """The first frame, upright, as 8-bit RGB on white (or as RGBA with `keep_alpha`)."""
    if not path.is_file():
        raise UnreadableImageError("not a file, or a broken link")
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            opened.load()
            ImageOps.exif_transpose(opened, in_place=True)
            image = _eight_bit(opened)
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
    if keep_alpha:
        return image.convert("RGBA")
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _eight_bit(image: Image.Image) -> Image.Image:
    if image.mode in ("CMYK", "LAB"):
        return _managed_colours(image)
    if image.mode != "F" and not image.mode.startswith("I"):
        return image
    # Pillow's own conversion clips deep images to white instead of scaling them.
    values = np.nan_to_num(np.asarray(image, dtype=np.float32))
    peak = values.max()
    white = (1 if peak <= 1 else max(peak, 255)) if image.mode == "F" else max(peak, 65535)
    return Image.fromarray(np.rint(values.clip(0) * (255 / white)).astype(np.uint8))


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
