"""Pictures of four known objects each, for the identifiability benchmark."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from asae.errors import InputError
from asae.images import emoji
from asae.images.decode import UnreadableImageError, read_image
from asae.images.folder import list_images
from asae.runtime.files import claim_folder, readable
from asae.runtime.progress import progress

OBJECTS_PER_COLLAGE = 4
ObjectSet = dict[str, Image.Image]


def object_sets(folder: Path | None = None) -> dict[str, ObjectSet]:
    """The OpenMoji themes, or a user's cut-outs: one set per subfolder, one object per file."""
    if folder is None:
        return {theme: emoji.objects(characters) for theme, characters in emoji.THEMES.items()}
    sets: dict[str, ObjectSet] = {}
    for path in list_images(folder):
        theme, _, name = readable(path).rpartition("/")
        members, stem = sets.setdefault(theme or readable(folder.name), {}), name.rsplit(".", 1)[0]
        try:
            image = read_image(folder / path, keep_alpha=True)
        except UnreadableImageError as error:
            raise InputError(f"Cut-out {folder / path} cannot be read: {error}.") from None
        members[name if stem in members else stem] = ImageOps.contain(image.crop(image.getbbox()), (384, 384))
    if small := [theme for theme, members in sets.items() if len(members) <= OBJECTS_PER_COLLAGE]:
        raise InputError(f"Cut-out set {small[0]!r} in {folder} needs more than {OBJECTS_PER_COLLAGE} objects.")
    return sets


def place(canvas: Image.Image, item: Image.Image, box: tuple[int, int, int], rng: np.random.Generator) -> None:
    """Paste `item`, tilted and scaled at random, somewhere in the square (left, top, side)."""
    left, top, side = box
    size = max(1, round(side * rng.uniform(0.75, 1.0)))
    fitted = ImageOps.contain(item, (2 * size, 2 * size))
    tilted = fitted.rotate(rng.uniform(-15, 15), Image.Resampling.BILINEAR, expand=True)
    shrunk = ImageOps.contain(tilted.crop(tilted.getbbox()), (size, size))
    x, y = (int(rng.integers(side - extent + 1)) for extent in shrunk.size)
    canvas.paste(shrunk, (left + x, top + y), shrunk)


def collages(
    items: Sequence[Image.Image], count: int, size: int, seed: int
) -> Iterator[tuple[Image.Image, NDArray[np.bool_]]]:
    """Each collage with a flag per object: whether it is present."""
    rng, margin = np.random.default_rng(seed), size // 16  # the margin is what models crop away
    half = size // 2 - margin
    items = [ImageOps.contain(item, (size, size)) for item in items]
    for _ in range(count):
        canvas = Image.new("RGB", (size, size), "white")
        chosen = rng.choice(len(items), OBJECTS_PER_COLLAGE, replace=False)
        for cell, index in enumerate(chosen):
            place(canvas, items[index], (margin + cell % 2 * half, margin + cell // 2 * half, half), rng)
        yield canvas, np.isin(np.arange(len(items)), chosen)


def write_collages(
    folder: Path, sets: dict[str, ObjectSet], count: int, size: int, seed: int
) -> dict[str, NDArray[np.bool_]]:
    """Write `count` collages a set, which list in the order of the sets. Returns each set's (count, objects) flags."""
    claim_folder(folder, "set of collages")
    for earlier in folder.glob("set*/*.jpg"):
        earlier.unlink()

    def write_set(number: int, members: ObjectSet) -> NDArray[np.bool_]:
        (folder / f"set{number:04d}").mkdir(exist_ok=True)
        present = []
        for index, (picture, found) in enumerate(collages(list(members.values()), count, size, seed + number)):
            picture.save(folder / f"set{number:04d}" / f"{index:07d}.jpg", quality=95)
            present.append(found)
        return np.array(present)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        flags = pool.map(write_set, range(len(sets)), sets.values())
        return dict(zip(sets, progress(flags, "collages", total=len(sets)), strict=True))


def square_on_white(item: Image.Image, size: int) -> Image.Image:
    return Image.alpha_composite(Image.new("RGBA", (size, size), "white"), ImageOps.pad(item, (size, size))).convert(
        "RGB"
    )
