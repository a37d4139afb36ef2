"""Gather the project's own image sets in one folder, with one table of labels."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from asae.errors import InputError
from asae.images import caltech
from asae.images.folder import list_images
from asae.images.labels import class_names
from asae.images.sample import download_sample
from asae.runtime.files import claim_folder, write_bytes

OPEN = "open/"  # where the pictures that may be published lie
CREDIT = "Photographs: CC BY 2.0, cropped and resized. Their authors are in data/open-photos/metadata.csv."
Pictures = dict[str, tuple[Path, str]]  # by its new path: each picture's file and class


def open_photos(folder: Path, count: int | None = None) -> Pictures:
    table = pd.read_csv(folder / "metadata.csv")[:count]
    if lacking := [name for name in table["file_name"] if not (folder / name).exists()]:
        raise InputError(
            f"{folder / lacking[0]} is missing. A wheel has only 300 of them: copy the repository's folder."
        )
    return {OPEN + Path(row.file_name).name: (folder / row.file_name, row.label) for row in table.itertuples()}


def imagenet_sample(folder: Path) -> Pictures:
    download_sample(folder)
    paths = list_images(folder)
    return {f"sample/{path}": (folder / path, label) for path, label in zip(paths, class_names(paths), strict=True)}


def caltech_selection(copy: Path | None, downloads: Path) -> Pictures:
    chosen = caltech.select(copy or caltech.download(downloads), downloads)
    if different := caltech.unlike_the_published(chosen):
        print(
            f"In {len(different)} of {len(caltech.published())} classes, such as {', '.join(different[:3])}, the "
            "pictures are missing or differ from those behind the published results. Yours may differ too.",
            file=sys.stderr,
        )
    return {f"caltech/{name}/{file.name}": (file, name) for name, files in chosen.items() for file in files}


def gather(sets: Sequence[Mapping[str, tuple[Path, str]]], out: Path) -> None:
    """Afterwards `out` holds these pictures and no others."""
    pictures = {path: picture for one in sets for path, picture in one.items()}
    if any(file.resolve().is_relative_to(out.resolve()) for file, _ in pictures.values()):
        raise InputError(f"{out} is where the selection is written. Name a copy that lies elsewhere.")
    claim_folder(out, "selection of images")
    for earlier in set(out.glob("*/**/*.*")) - {out / path for path in pictures}:
        earlier.unlink()
    for path, (file, _) in pictures.items():
        (out / path).parent.mkdir(parents=True, exist_ok=True)
        (out / path).write_bytes(file.read_bytes())
    labels = pd.DataFrame({"file_name": list(pictures), "label": [label for _, label in pictures.values()]})
    write_bytes(out / "metadata.csv", labels.to_csv(index=False, lineterminator="\n").encode())
