"""The activation store: sharded, memory-mapped tokens of a folder of images."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from asae.activations.head import Head
from asae.activations.moments import Moments
from asae.activations.origin import ORIGIN_KEYS, RECIPE_KEYS
from asae.activations.processors import load_preprocessing
from asae.activations.shards import Shard
from asae.activations.tokens import Indices, Tokens
from asae.errors import InputError
from asae.images.channels import ChannelsError
from asae.images.copies import originals
from asae.images.decode import Crop, read_image
from asae.images.folder import content_digest
from asae.images.label_table import Columns, describe_classes, given_labels
from asae.images.labels import class_names
from asae.runtime.files import PathLike, digest, read_versioned_json
from asae.runtime.progress import tell
from asae.runtime.tensor_files import load_tensors

FORMAT_VERSION = 1
MANIFEST = "store.json"
KIND = "activation store"


def manifest_checksum(manifest: dict[str, Any]) -> str:
    """Covers all that describes the tokens. Where the images lie may change."""
    return digest({key: value for key, value in manifest.items() if key not in ("checksum", "image_folder")})


class _Images(Tokens, Dataset[Tensor]):
    @abstractmethod
    def image(self, index: int) -> NDArray[np.float32]: ...

    def __getitem__(self, index: int) -> Tensor:
        """One image's raw tokens, so that a `DataLoader` gives batches of (images, tokens, d)."""
        return torch.from_numpy(self.image(index))


class ActivationStore(_Images):
    """Open a folder that `asae.extract` wrote. `labels` and `label_columns` are as there, and replace its classes.

    Attributes
    ----------
    paths : list of str
        The images, relative to their folder, in stored order.
    skipped : dict
        Pictures that could not be read, each with the reason.
    grid : (rows, columns)
        The layout of an image's tokens, which are stored row by row.
    n_tokens, width : int
        The size of the whole token matrix.
    """

    def __init__(self, folder: PathLike, labels: PathLike | None = None, label_columns: Columns = None) -> None:
        self.folder = Path(folder).absolute()  # shards open later, and perhaps in another process
        self.manifest = manifest = read_versioned_json(self.folder / MANIFEST, KIND, FORMAT_VERSION)
        if manifest.get("checksum") != manifest_checksum(manifest):
            raise InputError(f"{self.folder / MANIFEST} was edited or damaged. Run the extraction again.")
        self.origin = {key: manifest[key] for key in (*ORIGIN_KEYS, *RECIPE_KEYS) if key in manifest}
        self.backbone: str = manifest["backbone"]
        self.width = manifest["width"]
        self.grid: tuple[int, int] = tuple(manifest["grid"])
        self.crop = Crop(**manifest["crop"])
        self.image_folder = self.folder.resolve() / manifest["image_folder"]
        self.paths: list[str] = manifest["paths"]
        self.skipped: dict[str, str] = manifest["skipped"]
        self.tokens_per_image = self.grid[0] * self.grid[1]
        self.n_tokens = len(self.paths) * self.tokens_per_image
        self.has_cls: bool = manifest["has_cls"]
        self._rows_per_image = self.tokens_per_image + self.has_cls
        self._shards = [Shard(self.folder, record, self.width, manifest["dtype"]) for record in manifest["shards"]]
        self._first_images = np.cumsum([0] + [record["images"] for record in manifest["shards"]])
        for shard in self._shards:
            shard.check(content=False)
        self.is_by_image = self.tokens_per_image > 1
        if (labels or label_columns) and (table := given_labels(self.image_folder, self.paths, labels, label_columns)):
            tell(describe_classes(*table))
            self.labels = table.labels

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        shape = f"{len(self)} images × {self.tokens_per_image} tokens × {self.width}"
        return f"ActivationStore({self.backbone}: {shape})"

    @cached_property
    def fingerprint(self) -> str:
        contents = [(shard.record["bytes"], shard.record["crc32"]) for shard in self._shards]
        source = {key: self.manifest[key] for key in ORIGIN_KEYS if key in self.manifest}
        return digest(source, self.width, self.grid, self.manifest["image_digests"], contents)

    @cached_property
    def moments(self) -> Moments:
        return Moments(self.n_tokens, np.array(self.manifest["mean"]), np.array(self.manifest["squares"]))

    @cached_property
    def labels(self) -> list[str]:
        """The class of each image, aligned with `paths`."""
        return self.manifest.get("labels") or class_names(self.paths)

    @cached_property
    def first_copies(self) -> Indices:
        """For each image, the first one with the same bytes."""
        return originals(self.manifest["image_digests"])

    @cached_property
    def head(self) -> Head | None:
        """The model's classifier, if it has one that reads this layer."""
        if (record := self.manifest["head"]) is None:
            return None
        tensors, _ = load_tensors(self.folder / record["file"])
        return Head(tensors["weight"], tensors["bias"], record["reads"], record["norm_eps"])

    def image(self, index: int) -> NDArray[np.float32]:
        """The raw (tokens, d) activations of one image."""
        first = range(len(self))[index] * self.tokens_per_image
        return self.take(np.arange(first, first + self.tokens_per_image)).numpy()

    def picture(self, index: int) -> Image.Image:
        """The crop of one image that the model saw, which its tokens tile."""
        path = self.image_folder / self.paths[index]
        if content_digest(path) != self.manifest["image_digests"][index]:
            raise InputError(
                f"{path} is missing or has changed since it was extracted. Extract again, or if the images "
                "were moved, name their folder (--images, or the store's `image_folder`)."
            )
        # Stores that record no level had their deep pictures read as 16-bit ones.
        read = partial(read_image, path, white_levels=self.manifest.get("white_levels", {"integer": 65535}))
        try:
            return self._cut(read(channels=self.manifest.get("channels")))
        except ChannelsError:  # stores from before channels could be chosen have the first
            return self._cut(read(channels=[0]))

    @cached_property
    def _cut(self) -> Crop:
        return load_preprocessing(self.backbone, self.crop.size)[0] if "processor" in self.manifest else self.crop

    def cls(self, images: Sequence[int] | Indices) -> NDArray[np.float32]:
        """The raw (images, d) CLS tokens that are kept beside the patch tokens."""
        if not self.has_cls:
            raise InputError(f"This store keeps no CLS tokens beside its {self.manifest['tokens']} tokens.")
        chosen = np.arange(len(self))[np.asarray(images)]
        return self._read(chosen, np.full(len(chosen), self.tokens_per_image)).float().numpy()

    def subset(self, images: Sequence[int] | Indices) -> "StoreSubset":
        """The tokens of some images, for `fit`, `transform` or `score`. Nothing is copied."""
        return StoreSubset(self, np.arange(len(self))[np.asarray(images)])

    def take(self, indices: Indices) -> Tensor:
        return self.take_as_stored(indices).float()

    def take_as_stored(self, indices: Indices) -> Tensor:
        return self._read(*np.divmod(indices, self.tokens_per_image))

    def prefetch(self, indices: Indices) -> None:
        for shard, _, rows in self._locate(*np.divmod(indices, self.tokens_per_image)):
            shard.prefetch(np.sort(rows))

    def _read(self, images: Indices, places: Indices) -> Tensor:
        out = np.empty((len(images), self.width), self.manifest["dtype"])
        for shard, wanted, rows in self._locate(images, places):
            out[wanted] = shard.rows[rows]
        return torch.from_numpy(out)

    def _locate(self, images: Indices, places: Indices) -> Iterator[tuple[Shard, Indices, Indices]]:
        """For each shard involved: which of the requests it serves, and from which of its rows."""
        owners = np.searchsorted(self._first_images, images, side="right") - 1
        rows = (images - self._first_images[owners]) * self._rows_per_image + places
        order = np.argsort(owners, kind="stable")
        bounds = np.searchsorted(owners[order], np.arange(len(self._shards) + 1))
        for owner in np.flatnonzero(np.diff(bounds)):
            wanted = order[bounds[owner] : bounds[owner + 1]]
            yield self._shards[owner], wanted, rows[wanted]


class StoreSubset(_Images):
    """Some images of a store. It is read as a store is, with indices that count within the subset."""

    def __init__(self, store: ActivationStore, images: Indices) -> None:
        self.store = store
        self.images = images
        self.origin, self.is_by_image = store.origin, store.is_by_image
        self.n_tokens, self.width = len(images) * store.tokens_per_image, store.width

    def __len__(self) -> int:
        return len(self.images)

    @property
    def paths(self) -> list[str]:
        return [self.store.paths[index] for index in self.images]

    @property
    def labels(self) -> list[str]:
        return [self.store.labels[index] for index in self.images]

    def image(self, index: int) -> NDArray[np.float32]:
        return self.store.image(self.images[index])

    def picture(self, index: int) -> Image.Image:
        return self.store.picture(self.images[index])

    def cls(self, images: Sequence[int] | Indices) -> NDArray[np.float32]:
        return self.store.cls(self.images[np.asarray(images)])

    def subset(self, images: Sequence[int] | Indices) -> "StoreSubset":
        return self.store.subset(self.images[np.asarray(images)])

    def in_store(self, indices: Indices) -> Indices:
        images, places = np.divmod(indices, self.store.tokens_per_image)
        return self.images[images] * self.store.tokens_per_image + places

    def take(self, indices: Indices) -> Tensor:
        return self.store.take(self.in_store(indices))

    def take_as_stored(self, indices: Indices) -> Tensor:
        return self.store.take_as_stored(self.in_store(indices))

    def prefetch(self, indices: Indices) -> None:
        self.store.prefetch(self.in_store(indices))

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.store.fingerprint, self.images.tolist())
