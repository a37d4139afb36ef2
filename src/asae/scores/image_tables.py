"""Tables with a row for each image. They lie in temporary files, and are read a few concepts at a time."""

import os
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from numpy.typing import NDArray
from scipy.stats import rankdata

from asae.activations.store import StoreSubset
from asae.dictionaries.estimator import DictionaryEstimator
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.kernels import block_rows
from asae.runtime.progress import progress

Table = NDArray[np.float32]
CELLS_AT_ONCE = 1 << 20


class ImageTables(NamedTuple):
    """A strength is the length of a concept's contribution to a token, so strengths compare across concepts."""

    peaks: Table  # (images, k) the strongest token's
    means: Table  # (images, k) the mean over the tokens
    pooled: Table  # (images, d) the mean raw token


def _on_disk(n_rows: int, n_columns: int) -> Table:
    with tempfile.TemporaryFile() as file:  # the mapping outlives it
        # Writing to a mapping of a full disk kills the process, so the space is taken first.
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, 4 * n_rows * n_columns)
        except OSError as error:
            raise OSError(
                error.errno,
                f"No room for a survey's tables of {8 * n_rows * n_columns / 1e6:,.0f} MB in {tempfile.gettempdir()}. "
                "Set TMPDIR to a folder on a larger disk",
            ) from None
        return np.asarray(np.memmap(file, np.float32, "w+", shape=(n_rows, n_columns), order="F"))


@ordinary_arithmetic
def image_tables(model: DictionaryEstimator, images: StoreSubset) -> ImageTables:
    n_atoms, per_image = len(model.components_), images.store.tokens_per_image
    lengths = torch.tensor(model.components_).norm(dim=1)
    tables = ImageTables(*(_on_disk(len(images), width) for width in (n_atoms, n_atoms, images.width)))
    step = max(1, block_rows(n_atoms) // per_image)
    chunks = model.encode_chunks(images, step * per_image)
    for first, (x, codes) in zip(progress(range(0, len(images), step), "surveying images"), chunks, strict=True):
        rows, columns = slice(first, first + step), codes.columns.cpu()
        cells, strengths = codes.rows.cpu() // per_image * n_atoms + columns, codes.values.cpu() * lengths[columns]
        blank = torch.zeros(len(x) // per_image * n_atoms)
        tables.peaks[rows] = blank.scatter_reduce(0, cells, strengths, "amax").view(-1, n_atoms).numpy()
        tables.means[rows] = blank.index_add(0, cells, strengths).view(-1, n_atoms).numpy() / per_image
        tables.pooled[rows] = x.view(-1, per_image, images.width).mean(dim=1).cpu().numpy() * model.scale_ + model.mean_
    return tables


def blocks(length: int, other_side: int) -> Iterator[slice]:
    size = max(1, CELLS_AT_ONCE // other_side)
    return (slice(first, first + size) for first in range(0, length, size))


def two_group_thresholds(table: Table) -> Table:
    """For each column, the cut that leaves the least variance within its two sides (Otsu, 1979)."""
    n_rows, found = len(table), []
    below = np.arange(1, n_rows)[:, None]
    for block in blocks(table.shape[1], n_rows):
        ordered = np.sort(table[:, block], axis=0).astype(np.float64)
        between = (ordered - ordered.mean(axis=0)).cumsum(axis=0)[:-1] ** 2 / (below * (n_rows - below))
        cuts = between.argmax(axis=0) if n_rows > 1 else np.zeros(ordered.shape[1], int)
        sides = np.take_along_axis(ordered, np.stack([cuts, (cuts + 1).clip(max=n_rows - 1)]), axis=0)
        # Where every image scores alike, all have the concept, unless that score is 0.
        found.append(np.where(sides[0] < sides[1], sides.mean(axis=0), sides[0] / 2))
    return np.concatenate(found).astype(np.float32)


class ByClass:
    """For each class and concept: how many images have it, and the sum of their ranks among all images."""

    def __init__(self, table: Table, labels: pd.Series, thresholds: pd.Series) -> None:
        self.labels, self.thresholds = labels.copy(), thresholds.copy()
        classes, self.names = pd.factorize(labels, sort=True)
        members = scipy.sparse.csr_array((np.ones(len(table)), (classes, np.arange(len(table)))))
        self.sizes = np.bincount(classes)
        self.having, self.ranks = (np.empty((len(self.names), table.shape[1])) for _ in range(2))
        self.commonest = np.empty((2, table.shape[1]), np.int64)  # the two classes, for each concept
        for block in blocks(table.shape[1], len(table)):
            self.having[:, block] = members @ (table[:, block] > thresholds.to_numpy()[block])
            self.ranks[:, block] = members @ rankdata(table[:, block], axis=0)
            self.commonest[:, block] = np.argsort(-self.having[:, block] / self.sizes[:, None], 0, "stable")[:2]
        self.totals = self.having.sum(axis=0)

    def is_for(self, labels: pd.Series, thresholds: pd.Series) -> bool:
        return self.labels.equals(labels) and self.thresholds.equals(thresholds)

    def contrast(self, label: str) -> dict[str, NDArray[Any]]:
        own = self.names.get_loc(label)
        size, others = self.sizes[own], len(self.labels) - self.sizes[own]
        rivals = np.where(self.commonest[0] == own, self.commonest[1], self.commonest[0])
        in_rival = self.having[rivals, np.arange(len(rivals))] / self.sizes[rivals]
        return {
            "in_class": self.having[own] / size,
            "in_rival": in_rival,
            "rival": np.where(in_rival > 0, self.names.to_numpy()[rivals], ""),
            "elsewhere": (self.totals - self.having[own]) / others,
            "auc": (self.ranks[own] - size * (size + 1) / 2) / (size * others),
        }


def correlations(
    first: Table, first_rows: NDArray[np.int64], second: Table, second_rows: NDArray[np.int64]
) -> NDArray[np.float64]:
    """Pearson's, of every column of one table with every column of the other; 0 where one never varies."""
    products = np.zeros((first.shape[1], second.shape[1]))
    sums, squares = ([np.zeros(width) for width in products.shape] for _ in range(2))
    for block in blocks(len(first_rows), max(products.shape)):
        # Less one row, so that a constant column is exactly 0.
        parts = [
            table[rows[block]].astype(np.float64) - table[rows[0]]
            for table, rows in ((first, first_rows), (second, second_rows))
        ]
        products += parts[0].T @ parts[1]
        for part, total, square in zip(parts, sums, squares, strict=True):
            total += part.sum(axis=0)
            square += np.square(part).sum(axis=0)
    count = len(first_rows)
    spreads = [np.sqrt((square - total**2 / count).clip(min=0)) for total, square in zip(sums, squares, strict=True)]
    return (products - np.outer(*sums) / count) / np.outer(*spreads).clip(min=1e-30)
