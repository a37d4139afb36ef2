"""A contact sheet, for a first look at a set of pictures."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from PIL import Image, ImageOps

from asae.images.channels import ChannelsError
from asae.images.decode import UnreadableImageError, read_image


def contact_sheet(paths: Sequence[Path], columns: int, size: int = 80) -> Image.Image:
    """Unreadable pictures leave a gap; extraction is what reports them."""
    sheet = Image.new("RGB", (columns * size, -(-len(paths) // columns) * size), "white")
    for index, path in enumerate(paths):
        with contextlib.suppress(UnreadableImageError, ChannelsError):
            sheet.paste(
                ImageOps.fit(read_image(path), (size - 2, size - 2)), (index % columns * size, index // columns * size)
            )
    return sheet
