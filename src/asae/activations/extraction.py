"""Write an activation store, shard by shard, keeping whatever an earlier run finished."""

import logging
import math
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from asae.activations import store as store_format
from asae.activations.backbone import Backbone, Pixels
from asae.activations.moments import Moments
from asae.activations.origin import check_token_kind, same_weights
from asae.activations.processors import ProcessorCrop
from asae.activations.shards import Shard, read_receipt, write_receipt, write_shard
from asae.activations.store import KIND, MANIFEST, ActivationStore
from asae.errors import InputError
from asae.images.channels import Channels, check_channels
from asae.images.decode import Crop, UnreadableImageError, read_image
from asae.images.folder import content_digest, list_images
from asae.images.label_table import Columns, describe_classes, given_labels
from asae.images.labels import class_names
from asae.images.levels import check_white_level, white_levels
from asae.runtime import distributed
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.code_identity import code_up_to
from asae.runtime.devices import Device, precision_name
from asae.runtime.feeding import read_ahead
from asae.runtime.files import PathLike, digest, readable, require_disk, write_json
from asae.runtime.outputs import set_aside, sole_writer
from asae.runtime.progress import progress, tell
from asae.runtime.tensor_files import save_tensors

MIN_SHARD_IMAGES = 128
# Each open shard costs a file descriptor, and macOS grants a process 256.
MAX_SHARDS = 128
_OUR_FILES = re.compile(r"(shard-\d+|head)-[0-9a-f]{16}\.(bin|json|safetensors)(\.partial)?")
Decoded = tuple[str, Pixels | str]  # a path, and its cropped pixels or the reason that it has none
log = logging.getLogger("asae")


@ordinary_arithmetic
def extract(
    images: PathLike,
    backbone: PathLike | nn.Module = "facebook/dinov2-small",
    *,
    out: PathLike,
    image_size: int | None = None,
    precision: str = "auto",
    layer: int | str | None = None,
    tokens: str = "patch",
    device: Device = "auto",
    batch_size: int = 16,
    overwrite: bool = False,
    white_level: float | None = None,
    transform: Callable[..., Any] | None = None,
    channels: Channels = None,
    labels: PathLike | None = None,
    label_columns: Columns = None,
) -> ActivationStore:
    """Run a vision model over a folder of images and store its activations.

    The same call resumes an interrupted run, repairs damaged shards and picks up changed images.

    Parameters
    ----------
    images : a folder of pictures or of tar shards, flat or nested, or one tar
    backbone : a timm or transformers name, a folder saved by either, or an `nn.Module`
        `owner/name@revision` pins a hub model's commit. A module is left as it was.
        Its weights and its transform identify the store.
    out : folder for the store
    image_size : side of the square that the model sees, in pixels
        By default 224, or for an `nn.Module` its own.
    precision : "auto", "bfloat16", or "float32", which also stores 32 bits instead of 16
    layer : a block's index or a module's name; by default the final features
    tokens : "patch", "cls", or "pooled" for the mean patch token
    overwrite : replace a store that was made with another model or other settings
    white_level : the value that shows as white in pictures of more than 8 bits, such as 4095
        By default the top of the narrowest usual range that holds the whole folder.
    transform : for an `nn.Module` that is not timm's: from a PIL picture to its (channels, size, size) input
    channels : which of a picture's channels to show as red, green and blue, counted from 0; one is shown in grey
    labels : a CSV or JSON Lines table with the columns file_name and label
        By default the folder's `metadata.csv` or `metadata.jsonl` if it has one, and else the names of the folders.
    label_columns : the names of those two columns, if they are others
    """
    folder, out = Path(images), Path(out)
    check_token_kind(tokens)
    if batch_size < 1:
        raise InputError(f"batch_size={batch_size} must be at least 1.")
    check_white_level(white_level)
    dtype = "float32" if precision_name(precision) == "float32" else "float16"
    paths = list_images(folder)
    channels = check_channels(channels)
    table = given_labels(folder, paths, labels, label_columns)
    tell(describe_classes(*table or (class_names(paths), "the names of the folders and files")))
    with sole_writer(out, KIND):
        source = backbone if isinstance(backbone, nn.Module) else os.fspath(backbone)
        model = Backbone(source, image_size, layer, device, transform=transform)
        settings = _settings(model, tokens, dtype) | ({"channels": channels} if channels else {})
        if levels := white_levels(folder, paths, white_level, channels):
            settings |= {"white_levels": levels} | ({"white_level": float(white_level)} if white_level else {})
        earlier = None if overwrite else _finished_store(out)
        if earlier is not None:
            _refuse_other_settings(earlier, settings)
        read = _reader(folder, model, settings)
        readable_images = (pixels for _, pixels in read_ahead(read, paths, 4) if not isinstance(pixels, str))
        if not (sample := list(islice(readable_images, 4))):
            _report_skipped({path: str(reason) for path, reason in read_ahead(read, paths, 4)}, paths, folder)
        model.choose_precision(precision, sample)
        settings["precision"] = str(model.dtype).removeprefix("torch.")

        distributed.barrier()
        if earlier is not None and distributed.is_leader():
            _keep_if_of_other_images(earlier, folder)
        distributed.barrier()
        extraction = _Extraction(folder, paths, out, model, settings, batch_size)
        files = distributed.gather(extraction.write_own_shards())
        records = [extraction.finished(file, content=False) for file in sorted(files)]
        if None in records:
            raise InputError(f"{out} lacks shards that other ranks wrote. Every rank must see the same folder.")
        extraction.finish(
            [record for record in records if record], dict(zip(paths, table.labels if table else (), strict=False))
        )
        distributed.barrier()
    return ActivationStore(out)


def _settings(model: Backbone, tokens: str, dtype: str) -> dict[str, Any]:
    check_token_kind(tokens, model.name, model.has_cls)
    return {
        **model.identity(),
        "layer": model.layer,
        "tokens": tokens,
        "crop": {field.name: getattr(model.crop, field.name) for field in fields(Crop)},
        **({"processor": model.crop.digest()} if isinstance(model.crop, ProcessorCrop) else {}),
        "grid": model.grid if tokens == "patch" else [1, 1],
        "layout": model.arrangement(),
        "width": model.width,
        "has_cls": model.has_cls and tokens == "patch",
        "dtype": dtype,
    }


def _finished_store(out: Path) -> ActivationStore | None:
    try:
        return ActivationStore(out)
    except InputError:  # unfinished or damaged, which is what this run will put right
        return None


def _keep_if_of_other_images(store: ActivationStore, folder: Path) -> None:
    """A folder that was edited or moved updates its store. Another one must not take that store's place."""
    contents = zip(store.paths, store.manifest["image_digests"], strict=True)
    if store.image_folder.resolve() == folder.resolve() or any(content_digest(folder / p) == c for p, c in contents):
        return
    own = [Path(file.name) for file in store.folder.iterdir() if _OUR_FILES.fullmatch(file.name)]
    place = set_aside(store.folder, [Path(MANIFEST), *own])
    write_json(place / MANIFEST, store.manifest | {"image_folder": _path_from(place, store.image_folder)})
    (store.folder / MANIFEST).unlink()


def _path_from(store: Path, images: Path) -> str:
    return Path(os.path.relpath(images.resolve(), store.resolve())).as_posix()


def _refuse_other_settings(store: ActivationStore, settings: dict[str, Any]) -> None:
    manifest, out = store.manifest, store.folder
    # A scale that the pictures decide follows them when they change. One that the user chose is a setting.
    derived = ("weights", "resized_weights", "lacks_weights", "layer_weights", "layout", "white_levels")
    compared = [key for key in (*settings, "transform", "channels") if key not in derived]
    compared += ["white_level"] if "white_levels" in settings else []
    changed = [key for key in compared if manifest.get(key) != settings.get(key)]
    if changed := changed or ([] if same_weights(manifest, settings) else ["weights"]):
        raise InputError(
            f"{out} holds a finished store with another {changed[0]} ({manifest.get(changed[0])}). "
            "Choose a new folder, or replace it with overwrite=True (--overwrite)."
        )


def _reader(folder: Path, model: Backbone, settings: dict[str, Any]) -> Callable[[str], Decoded]:
    def read(path: str) -> Decoded:
        try:
            reading: dict[str, Any] = {key: settings.get(key) for key in ("white_levels", "channels")}
            return path, model.prepare(read_image(folder / path, **reading))
        except UnreadableImageError as error:
            return path, str(error)

    return read


def _report_skipped(skipped: dict[str, str], paths: Sequence[str], folder: Path) -> None:
    lines = "".join(f"\n  {readable(path)}: {reason}" for path, reason in islice(skipped.items(), 20))
    count = f"{len(skipped)} of {len(paths)} pictures in {folder}"
    if len(skipped) > len(paths) / 2:
        raise InputError(f"{count} are unreadable. Convert or remove them:{lines}")
    if skipped and distributed.is_leader():
        log.warning("Skipped %s (all are listed in %s):%s", count, MANIFEST, lines)


class _Extraction:
    def __init__(
        self,
        folder: Path,
        paths: list[str],
        out: Path,
        model: Backbone,
        settings: dict[str, Any],
        batch_size: int,
    ) -> None:
        self.folder, self.paths, self.out = folder, paths, out
        self.model, self.settings, self.batch_size = model, settings, batch_size
        self.n_tokens = math.prod(settings["grid"])

    def finished(self, file: str, *, content: bool) -> dict[str, Any] | None:
        """The shard's record if it is on disk and intact."""
        if (record := read_receipt(self.out / file)) is None or record["file"] != file:
            return None
        try:
            Shard(self.out, record, self.settings["width"], self.settings["dtype"]).check(content=content)
        except InputError:
            return None
        # A picture that was skipped may be readable now, since a codec was installed.
        retried = map(_reader(self.folder, self.model, self.settings), record["skipped"] if content else ())
        return record if all(isinstance(pixels, str) for _, pixels in retried) else None

    def write_own_shards(self) -> list[str]:
        size = max(MIN_SHARD_IMAGES, math.ceil(len(self.paths) / MAX_SHARDS))
        planned = {}
        starts = range(distributed.rank() * size, len(self.paths), distributed.world_size() * size)
        for start in progress(starts, "checking images"):
            contents = {path: content_digest(self.folder / path) for path in self.paths[start : start + size]}
            # The name covers all that decides the content, so a stale shard is never mistaken for this one.
            key = digest(self.settings, self.model.colours(), contents, code_up_to("activations"))
            planned[f"shard-{start // size:04d}-{key}.bin"] = contents
        to_write = {file: contents for file, contents in planned.items() if not self.finished(file, content=True)}
        paths = [path for contents in to_write.values() for path in contents]

        row_bytes = self.settings["width"] * np.dtype(self.settings["dtype"]).itemsize
        image_bytes = (self.n_tokens + self.settings["has_cls"]) * row_bytes
        require_disk(self.out, len(paths) * distributed.world_size() * image_bytes)
        log.info("%s: %d of %d images to extract", self.model.name, len(paths), len(self.paths))
        stream = read_ahead(_reader(self.folder, self.model, self.settings), paths, 2 * self.batch_size)
        decoded = iter(progress(stream, f"extracting {self.model.name}", total=len(paths)))
        for file, contents in to_write.items():
            skipped: dict[str, str] = {}
            batches = self._batches(islice(decoded, len(contents)), skipped)
            record = write_shard(self.out / file, batches, self.n_tokens, self.settings["width"])
            kept = {path: content for path, content in contents.items() if path not in skipped}
            write_receipt(self.out / file, record | {"images": kept, "skipped": skipped})
        deque(decoded, maxlen=0)  # lets the progress bar close
        return list(planned)

    def _batches(self, decoded: Iterator[Decoded], skipped: dict[str, str]) -> Iterator[Tensor]:
        while group := dict(islice(decoded, self.batch_size)):
            skipped.update({path: reason for path, reason in group.items() if isinstance(reason, str)})
            if images := {path: pixels for path, pixels in group.items() if not isinstance(pixels, str)}:
                yield self._rows(images)

    def _rows(self, images: dict[str, Pixels]) -> Tensor:
        features = self.model(list(images.values()))
        parts = [features.tokens(self.settings["tokens"])]
        parts += [features.tokens("cls")] if self.settings["has_cls"] else []
        rows = torch.cat([part.to(getattr(torch, self.settings["dtype"])) for part in parts], dim=1).cpu()
        if not (finite := rows.flatten(1).abs().amax(dim=1).isfinite()).all():
            raise InputError(
                f"{self.model.name} gave NaN or infinite activations for {list(images)[int(finite.int().argmin())]}. "
                "If they only overflow 16 bits, precision='float32' stores them."
            )
        return rows

    def finish(self, records: list[dict[str, Any]], labels: dict[str, str]) -> None:
        """Write the manifest, which makes the store readable, then drop what an older store left."""
        skipped = {path: reason for record in records for path, reason in record["skipped"].items()}
        _report_skipped(skipped, self.paths, self.folder)
        if not distributed.is_leader():
            return
        moments = Moments.empty(self.settings["width"])
        for record in records:
            count = len(record["images"]) * self.n_tokens
            moments += Moments(count, np.array(record["mean"]), np.array(record["squares"]))
        manifest = {
            "format_version": store_format.FORMAT_VERSION,
            **self.settings,
            "image_folder": _path_from(self.out, self.folder),
            "head": self._write_head(),
            "shards": [
                {key: record[key] for key in ("file", "bytes", "crc32")} | {"images": len(record["images"])}
                for record in records
            ],
            "skipped": skipped,
            "paths": [path for record in records for path in record["images"]],
            "image_digests": [content for record in records for content in record["images"].values()],
            "mean": moments.mean.tolist(),
            "squares": moments.squares.tolist(),
        }
        manifest |= {"labels": [labels[path] for path in manifest["paths"]]} if labels else {}
        write_json(self.out / MANIFEST, manifest | {"checksum": store_format.manifest_checksum(manifest)})
        in_use = {Path(record["file"]).stem for record in [*records, manifest["head"]] if record}
        for file in self.out.iterdir():
            if _OUR_FILES.fullmatch(file.name) and file.stem not in in_use:
                file.unlink()

    def _write_head(self) -> dict[str, Any] | None:
        if (head := self.model.head()) is None:
            return None
        file = f"head-{self.settings['weights']}.safetensors"
        save_tensors(self.out / file, {"weight": head.weight, "bias": head.bias})
        return {"file": file, "reads": head.reads, "norm_eps": head.norm_eps}
