"""Write an activation store, shard by shard, keeping whatever an earlier run finished."""

import logging
import math
import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asae.activations import store as store_format
from asae.activations.backbone import Backbone, Pixels
from asae.activations.moments import Moments
from asae.activations.shards import Shard, read_receipt, write_receipt, write_shard
from asae.activations.store import KIND, MANIFEST, ActivationStore
from asae.errors import InputError
from asae.images.decode import Crop, UnreadableImageError, read_image
from asae.images.folder import content_digest, list_images, readable
from asae.runtime import distributed
from asae.runtime.code_identity import code_digest
from asae.runtime.devices import precision_name
from asae.runtime.files import (
    PathLike,
    check_folder,
    claim_folder,
    digest,
    require_disk,
    write_json,
)
from asae.runtime.progress import progress
from asae.runtime.tensor_files import save_tensors

TOKEN_KINDS = ("patch", "cls", "pooled")
MIN_SHARD_IMAGES = 128
# Each open shard costs a file descriptor, and macOS grants a process 256.
MAX_SHARDS = 128
_OUR_FILES = re.compile(r"(shard-\d+|head)-[0-9a-f]{16}\.(bin|json|safetensors)(\.partial)?")
_CODE = ("images/decode.py", "activations/backbone.py", "activations/loaders.py")
log = logging.getLogger("asae")


def extract(
    images: PathLike,
    backbone: PathLike = "facebook/dinov2-small",
    *,
    out: PathLike,
    image_size: int = 224,
    precision: str = "auto",
    layer: int | str | None = None,
    tokens: str = "patch",
    device: str = "auto",
    batch_size: int = 16,
    overwrite: bool = False,
) -> ActivationStore:
    """Run a vision model over a folder of images and store its activations.

    The same call resumes an interrupted run, repairs damaged shards and picks up changed images.

    Parameters
    ----------
    images : folder, flat or nested
    backbone : a timm or transformers name, or a folder saved by either
    out : folder for the store
    image_size : side of the square that the model sees, in pixels
    precision : "auto", "bfloat16", or "float32", which also stores 32 bits instead of 16
    layer : a block's index or a module's name; by default the final features
    tokens : "patch", "cls", or "pooled" for the mean patch token
    overwrite : replace a store that was made with another model or other settings
    """
    folder, out = Path(images), Path(out)
    if tokens not in TOKEN_KINDS:
        raise InputError(f"tokens={tokens!r} is unknown. Use one of {', '.join(TOKEN_KINDS)}.")
    if batch_size < 1:
        raise InputError(f"batch_size={batch_size} must be at least 1.")
    dtype = "float32" if precision_name(precision) == "float32" else "float16"
    paths = list_images(folder)
    check_folder(out, KIND)
    model = Backbone(os.fspath(backbone), image_size, layer, device)
    settings = _settings(model, tokens, dtype)
    if not overwrite:
        _refuse_other_store(out, settings)
    readable_images = (pixels for _, pixels in _decode(folder, paths, model.crop, 4) if not isinstance(pixels, str))
    if not (sample := list(islice(readable_images, 4))):
        _report_skipped({path: str(reason) for path, reason in _decode(folder, paths, model.crop, 4)}, paths, folder)
    model.choose_precision(precision, sample)
    settings["precision"] = str(model.dtype).removeprefix("torch.")

    distributed.barrier()
    if distributed.is_leader():
        claim_folder(out, KIND)
    distributed.barrier()
    extraction = _Extraction(folder, paths, out, model, settings, batch_size)
    files = distributed.gather(extraction.write_own_shards())
    records = [extraction.finished(file, content=False) for file in sorted(files)]
    if None in records:
        raise InputError(f"{out} lacks shards that other ranks wrote. Every rank must see the same folder.")
    extraction.finish([record for record in records if record])
    distributed.barrier()
    return ActivationStore(out)


def _settings(model: Backbone, tokens: str, dtype: str) -> dict[str, Any]:
    if tokens == "cls" and not model.has_cls:
        raise InputError(f"tokens='cls' needs a CLS token, and {model.name} has none. Use 'patch' or 'pooled'.")
    return {
        "backbone": model.name,
        "weights": model.weights_digest()[:16],
        "layer": model.layer,
        "tokens": tokens,
        "crop": asdict(model.crop),
        "grid": model.grid if tokens == "patch" else [1, 1],
        "width": model.width,
        "has_cls": model.has_cls and tokens == "patch",
        "dtype": dtype,
    }


def _refuse_other_store(out: Path, settings: dict[str, Any]) -> None:
    try:
        manifest = ActivationStore(out).manifest
    except InputError:  # unfinished or damaged, which is what this run will put right
        return
    if changed := [key for key, value in settings.items() if manifest[key] != value]:
        raise InputError(
            f"{out} holds a finished store with another {changed[0]} ({manifest[changed[0]]}). "
            "Choose a new folder, or replace it with overwrite=True (--overwrite)."
        )


def _decode(folder: Path, paths: Sequence[str], crop: Crop, ahead: int) -> Iterator[tuple[str, Pixels | str]]:
    """Each path, in order, with its cropped pixels or the reason that it has none."""

    def read(path: str) -> tuple[str, Pixels | str]:
        try:
            return path, np.asarray(crop(read_image(folder / path)))
        except UnreadableImageError as error:
            return path, str(error)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as pool:
        pending: deque[Future[tuple[str, Pixels | str]]] = deque()
        for path in paths:
            pending.append(pool.submit(read, path))
            if len(pending) > ahead:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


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
        return record

    def write_own_shards(self) -> list[str]:
        size = max(MIN_SHARD_IMAGES, math.ceil(len(self.paths) / MAX_SHARDS))
        planned = {}
        starts = range(distributed.rank() * size, len(self.paths), distributed.world_size() * size)
        for start in progress(starts, "checking images"):
            contents = {path: content_digest(self.folder / path) for path in self.paths[start : start + size]}
            # The name covers all that decides the content, so a stale shard is never mistaken for this one.
            key = digest(self.settings, contents, code_digest(*_CODE))
            planned[f"shard-{start // size:04d}-{key}.bin"] = contents
        to_write = {file: contents for file, contents in planned.items() if not self.finished(file, content=True)}
        paths = [path for contents in to_write.values() for path in contents]

        row_bytes = self.settings["width"] * np.dtype(self.settings["dtype"]).itemsize
        image_bytes = (self.n_tokens + self.settings["has_cls"]) * row_bytes
        require_disk(self.out, len(paths) * distributed.world_size() * image_bytes)
        log.info("%s: %d of %d images to extract", self.model.name, len(paths), len(self.paths))
        stream = _decode(self.folder, paths, self.model.crop, 2 * self.batch_size)
        decoded = iter(progress(stream, f"extracting {self.model.name}", total=len(paths)))
        for file, contents in to_write.items():
            skipped: dict[str, str] = {}
            batches = self._batches(islice(decoded, len(contents)), skipped)
            record = write_shard(self.out / file, batches, self.n_tokens, self.settings["width"])
            kept = {path: content for path, content in contents.items() if path not in skipped}
            write_receipt(self.out / file, record | {"images": kept, "skipped": skipped})
        deque(decoded, maxlen=0)  # lets the progress bar close
        return list(planned)

    def _batches(self, decoded: Iterator[tuple[str, Pixels | str]], skipped: dict[str, str]) -> Iterator[Tensor]:
        while group := dict(islice(decoded, self.batch_size)):
            skipped.update({path: reason for path, reason in group.items() if isinstance(reason, str)})
            if images := {path: pixels for path, pixels in group.items() if not isinstance(pixels, str)}:
                yield self._rows(images)

    def _rows(self, images: dict[str, Pixels]) -> Tensor:
        features = self.model(list(images.values()))
        parts = [] if features.cls is None or self.settings["tokens"] == "pooled" else [features.cls[:, None]]
        if self.settings["tokens"] == "patch":
            parts.insert(0, features.patches.flatten(1, 2))
        elif self.settings["tokens"] == "pooled":
            parts.append(features.pooled()[:, None])
        rows = torch.cat([part.to(getattr(torch, self.settings["dtype"])) for part in parts], dim=1).cpu()
        if not (finite := rows.flatten(1).abs().amax(dim=1).isfinite()).all():
            raise InputError(
                f"{self.model.name} gave NaN or infinite activations for {list(images)[int(finite.int().argmin())]}. "
                "If they only overflow 16 bits, precision='float32' stores them."
            )
        return rows

    def finish(self, records: list[dict[str, Any]]) -> None:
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
            "image_folder": Path(os.path.relpath(self.folder.resolve(), self.out.resolve())).as_posix(),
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
