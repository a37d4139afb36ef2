"""TIFFs that are more than one ordinary picture: stacks, bands, deep values and rare codecs. tifffile reads those."""

import logging
import math
from typing import IO, Any, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OF_PILLOW = [COMPRESSION(code) for code in (1, 2, 3, 4, 5, 6, 7, 8, 32773, 32946)]
# For each value of the orientation tag: whether to swap the axes, and then the step along rows and along columns.
_UPRIGHT = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}
logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # we name each unreadable picture ourselves


class NoCodecError(Exception):
    """The file may be intact."""


class Bands(NamedTuple):
    values: NDArray[Any]  # (rows, columns, channels)
    opacity: NDArray[Any] | None


class Tiff:
    """The first picture of a file, from its header alone until `read` is called.

    Scientific pictures often have a band that is tagged as alpha, so `all_are_bands` reads it as any other.
    """

    def __init__(self, file: IO[bytes], all_are_bands: bool = False) -> None:
        self.file = tifffile.TiffFile(file, name="picture.tif")
        self.series = series = self.file.series[0]
        self.page = page = self.file.pages.first
        # The axes along which the pages lie, with their lengths. Pages in other files are pictures of their own.
        is_whole = len(series.pages) * page.size == series.size and None not in series.pages
        n_outer = len(series.shape) - len(page.shape) if is_whole else 0
        self.outer = dict(zip(series.axes[:n_outer], series.shape[:n_outer], strict=True))
        extras = [int(kind) for kind in page.extrasamples]
        self.has_opacity = not all_are_bands and bool(extras) and extras[-1] != EXTRASAMPLE.UNSPECIFIED
        self.is_rgb = page.photometric == PHOTOMETRIC.RGB
        self.is_stack = self.outer.get("C", 1) > 1
        self.n_channels = (page.samplesperpixel - self.has_opacity) * self.outer.get("C", 1)
        self.n_pixels, self.is_deep = page.imagelength * page.imagewidth, page.bitspersample > 8
        alike = sum(other.shape == series.shape for other in self.file.series)
        self.n_frames = alike * series.size // (page.size * self.outer.get("C", 1))

    def suits_pillow(self) -> bool:
        """Pillow reads every ordinary picture, and alone knows palettes and the other colour spaces."""
        if self.page.compression not in _OF_PILLOW and self.page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise NoCodecError(f"its compression, {getattr(self.page.compression, 'name', self.page.compression)}")
        if self.page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and not self.is_stack:
            return True
        is_plain = self.n_channels == (3 if self.is_rgb else 1) and not self.is_deep
        return is_plain and self.page.compression in _OF_PILLOW

    def read(self) -> Bands:
        """Of the first frame, upright."""
        stride = math.prod(list(self.outer.values())[list(self.outer).index("C") + 1 :]) if self.is_stack else 0
        pages = [self.series.pages[index * stride] for index in range(self.outer.get("C", 1))] if stride else []
        planes = [self._upright(page.asarray()) for page in pages or [self.page] if page is not None]
        values = np.dstack([plane[..., : -1 if self.has_opacity else None] for plane in planes])
        return Bands(values, planes[0][..., -1] if self.has_opacity else None)

    def _upright(self, plane: NDArray[Any]) -> NDArray[Any]:
        separate, _, *grid, contiguous = self.page.shaped
        first = plane.reshape(separate, -1, *grid, contiguous)[:, 0]
        plane = np.moveaxis(first, 0, 2).reshape(*grid, -1)
        swap, down, across = _UPRIGHT.get(self.page.tags.valueof("Orientation", 1), (0, 1, 1))
        return (plane.swapaxes(0, 1) if swap else plane)[::down, ::across]
