"""The built-in images: crops of openly licensed photographs, each with one labelled OpenMoji object."""

from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image
from sklearn.datasets import load_sample_images

from asae.images import emoji
from asae.images.collages import place
from asae.runtime.files import atomic_file, claim_folder

CLASSES = "🐇🐈🐕🐘🦒🐢🦉🦜🐟🦋🌻🍎🍌🍕🚗🚲⛵🎸⚽🏠"
# All of these ship inside scikit-image and are public domain or CC0.
_SKIMAGE_PHOTOS = (
    "astronaut",
    "brick",
    "chelsea",
    "coffee",
    "grass",
    "gravel",
    "hubble_deep_field",
    "rocket",
)
_SIZE = 256


def write_demo_images(folder: Path, count: int, seed: int) -> None:
    """Write `count` pictures as `<class>/<number>.jpg`. Small sets use fewer classes, with six pictures each."""
    photos = [getattr(skimage.data, name)() for name in _SKIMAGE_PHOTOS] + list(load_sample_images().images)
    backgrounds = [Image.fromarray(photo).convert("RGB") for photo in photos]
    classes = list(emoji.objects(CLASSES[: max(2, count // 6)]).items())
    claim_folder(folder, "set of demo images")
    for earlier in folder.glob("*/[0-9][0-9][0-9][0-9][0-9].jpg"):
        earlier.unlink()
    rng = np.random.default_rng(seed)
    for index in range(count):
        name, item = classes[index % len(classes)]
        picture = _random_crop(backgrounds[rng.integers(len(backgrounds))], rng)
        # The object stays clear of the border that models crop away.
        side = int(rng.integers(100, 170))
        left, top = rng.integers(20, _SIZE - 20 - side, 2).tolist()
        place(picture, item, (left, top, side), rng)
        (folder / name).mkdir(exist_ok=True)
        with atomic_file(folder / name / f"{index:05d}.jpg") as file:
            picture.save(file, "JPEG", quality=92)


def _random_crop(photo: Image.Image, rng: np.random.Generator) -> Image.Image:
    side = int(min(photo.size) * rng.uniform(0.4, 1.0))
    left, top = (int(rng.integers(extent - side + 1)) for extent in photo.size)
    crop = photo.resize((_SIZE, _SIZE), box=(left, top, left + side, top + side))
    return crop.transpose(Image.Transpose.FLIP_LEFT_RIGHT) if rng.random() < 0.5 else crop
