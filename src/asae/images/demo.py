"""The built-in images: one large, labelled OpenMoji object each, on a background of its own."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageFilter, ImageOps

from asae.images import emoji
from asae.images.photographs import CREDITS, TEXTURES, photograph
from asae.runtime.files import atomic_file, claim_folder

CLASSES = "🐇🐈🐕🐘🦒🐢🦉🦜🐟🦋🌻🍎🍌🍕🚗🚲⛵🎸⚽🏠"
_SIZE = 256


def write_demo_images(folder: Path, count: int, seed: int) -> None:
    """Write `count` pictures as `<class>/<number>.jpg`. Small sets use fewer classes, with six pictures each."""
    photos = [photograph(name) for name in (*CREDITS, *TEXTURES)]
    classes = list(emoji.objects(CLASSES[: max(2, count // 6)], 384).items())
    claim_folder(folder, "set of demo images")
    for earlier in folder.glob("*/[0-9][0-9][0-9][0-9][0-9].jpg"):
        earlier.unlink()
    rng = np.random.default_rng(seed)
    for index in range(count):
        name, item = classes[index % len(classes)]
        picture = _background(photos[rng.integers(len(photos))], rng)
        _paste_close_up(picture, item, rng)
        (folder / name).mkdir(exist_ok=True)
        with atomic_file(folder / name / f"{index:05d}.jpg") as file:
            picture.save(file, "JPEG", quality=92)


def _paste_close_up(picture: Image.Image, item: Image.Image, rng: np.random.Generator) -> None:
    """Concepts go where the tokens are, so the object fills the frame, and the frame may cut it."""
    item = ImageOps.mirror(item) if rng.random() < 0.5 else item
    item = item.rotate(rng.uniform(-20, 20), Image.Resampling.BICUBIC, expand=True)
    item = item.crop(item.getbbox())
    item = ImageOps.scale(item, _SIZE * rng.uniform(0.7, 0.92) / np.sqrt(item.width * item.height))
    left, top = ((_SIZE - extent) // 2 + int(rng.integers(-16, 17)) for extent in item.size)
    picture.paste(item, (left, top), item)


def _background(photo: Image.Image, rng: np.random.Generator) -> Image.Image:
    """A crop, turned, blurred and recoloured. Ten photographs that stayed recognisable would take most of the atoms."""
    side = int(min(photo.size) * rng.uniform(0.1, 0.4))
    left, top = (int(rng.integers(extent - side + 1)) for extent in photo.size)
    crop = photo.convert("L").resize((_SIZE, _SIZE), box=(left, top, left + side, top + side))
    crop = crop.rotate(90 * int(rng.integers(4))).filter(ImageFilter.GaussianBlur(rng.uniform(20, 40)))
    dark, light = (tuple(rng.integers(low, low + 110, 3).tolist()) for low in (70, 146))
    return ImageOps.colorize(ImageOps.autocontrast(crop), dark, light)
