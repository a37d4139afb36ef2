"""What each concept responds to: its strongest images, its classes, and the patches behind its centroids."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.manifold import TSNE

from asae.activations.store import ActivationStore
from asae.dictionaries.estimator import DictionaryEstimator
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.kernels import block_rows, linear
from asae.runtime.progress import progress
from asae.scores.arrays import cosine_blocks, unit_rows

SEARCHED_TOKENS = 1 << 18


@dataclass
class ConceptSurvey:
    """Strengths are the lengths of a concept's contributions, so they compare across concepts."""

    firing_rate: NDArray[np.float64]  # (k,) fraction of tokens
    top_images: NDArray[np.int64]  # (k, n), strongest first; −1 where fewer images fire
    top_peaks: NDArray[np.float32]  # (k, n), the strongest token in each of those images
    peak_sums: NDArray[np.float64]  # (k,) those peaks summed over all images
    classes: list[str]
    class_means: NDArray[np.float32]  # (classes, k) mean strength over a class's tokens
    # (k,) the mean distance of its strength from the picture's centre, less that of all tokens. Half a side is 1.
    outwardness: NDArray[np.float64] | float = 0.0
    mean_strength: NDArray[np.float64] | None = None  # (k,) over all tokens

    def class_index(self, name: str) -> int | None:
        """The class of that name, else the first that has it as a word or part."""
        wanted, known = name.casefold(), [label.casefold() for label in self.classes]
        for matches in (
            wanted.__eq__,
            lambda label: wanted in label.replace(",", " ").split(),
            lambda label: wanted in label,
        ):
            if found := [index for index, label in enumerate(known) if matches(label)]:
                return found[0]
        return None


@ordinary_arithmetic
def survey(model: DictionaryEstimator, store: ActivationStore, n_top: int = 6) -> ConceptSurvey:
    """One pass over the store, in memory that does not grow with it."""
    n_atoms, per_image = len(model.components_), store.tokens_per_image
    lengths = torch.tensor(model.components_).norm(dim=1)
    classes, labels = np.unique(store.labels, return_inverse=True)
    class_sums, firings = torch.zeros(len(classes), n_atoms), torch.zeros(n_atoms, dtype=torch.float64)
    top_peaks, top_images = torch.zeros(n_top, n_atoms), torch.full((n_top, n_atoms), -1)
    peak_sums, step = torch.zeros_like(firings), max(1, block_rows(n_atoms) // per_image)
    outward, outward_sums = _outwardness(store.grid), torch.zeros(n_atoms)
    chunks = model.encode_chunks(store, step * per_image)
    for first, (x, codes) in zip(progress(range(0, len(store), step), "surveying concepts"), chunks, strict=True):
        images = torch.arange(first, first + len(x) // per_image)
        columns = codes.columns.cpu()
        cells, strengths = (
            codes.rows.cpu() // per_image * n_atoms + columns,
            codes.values.cpu() * lengths[columns],
        )
        blank = torch.zeros(len(images) * n_atoms)
        peaks = blank.scatter_reduce(0, cells, strengths, "amax").view(-1, n_atoms)
        class_sums.index_add_(
            0, torch.from_numpy(labels)[images], blank.index_add(0, cells, strengths).view(-1, n_atoms)
        )
        outward_sums.index_add_(0, columns, strengths * outward[codes.rows.cpu() % per_image])
        firings += codes.firings().cpu()
        peak_sums += peaks.sum(dim=0)
        top_peaks, order = torch.cat([top_peaks, peaks]).topk(n_top, dim=0)
        top_images = torch.cat([top_images, images[:, None].expand(-1, n_atoms)]).gather(0, order)
    return ConceptSurvey(
        firing_rate=firings.numpy() / store.n_tokens,
        top_images=top_images.masked_fill(top_peaks == 0, -1).T.numpy(),
        top_peaks=top_peaks.T.numpy(),
        peak_sums=peak_sums.numpy(),
        classes=classes.tolist(),
        class_means=(class_sums.numpy() / (np.bincount(labels)[:, None] * per_image)).astype(np.float32),
        outwardness=(outward_sums / class_sums.sum(dim=0).clamp(min=1e-9)).double().numpy(),
        mean_strength=class_sums.sum(dim=0).double().numpy() / store.n_tokens,
    )


def _outwardness(grid: Sequence[int]) -> torch.Tensor:
    down, across = ((2 * torch.arange(side) + 1) / side - 1 for side in grid)
    distances = torch.hypot(down[:, None], across).flatten()
    return distances - distances.mean()


def heat_maps(
    model: DictionaryEstimator, store: ActivationStore, pairs: Sequence[tuple[int, int]]
) -> NDArray[np.float32]:
    """The (rows, columns) strengths for each (concept, image) pair. Each image is encoded once."""
    maps = np.zeros((len(pairs), store.tokens_per_image), dtype=np.float32)
    if not pairs:
        return maps.reshape(0, *store.grid)
    concepts, images = np.array(pairs).T
    distinct, lengths = np.unique(images), np.linalg.norm(model.components_, axis=1)
    chunks = model.encode_chunks(store.subset(distinct), store.tokens_per_image)
    for image, (_, codes) in zip(distinct, chunks, strict=True):
        wanted = np.flatnonzero(images == image)
        maps[wanted] = (codes.to_scipy()[:, concepts[wanted]].toarray() * lengths[concepts[wanted]]).T
    return maps.reshape(-1, *store.grid)


def picture_maps(
    model: DictionaryEstimator, store: ActivationStore, images: Sequence[int]
) -> Iterator[NDArray[np.float32]]:
    """For each image in turn, the (k, rows, columns) strengths of every concept."""
    lengths = np.linalg.norm(model.components_, axis=1)
    for _, codes in model.encode_chunks(store.subset(images), store.tokens_per_image) if len(images) else ():
        yield (codes.to_scipy().toarray() * lengths).T.reshape(-1, *store.grid)


@ordinary_arithmetic
def nearest_tokens(
    points: NDArray[np.float32], model: DictionaryEstimator, store: ActivationStore
) -> NDArray[np.int64]:
    """For each point of the standardised space, the index of the closest token in a sample of the images."""
    count = max(SEARCHED_TOKENS // store.tokens_per_image, 1)
    searched = store.subset(np.sort(np.random.default_rng(0).permutation(len(store))[:count]))
    targets = torch.tensor(points)
    best, winners, first = (
        torch.full((len(points),), -torch.inf),
        torch.zeros(len(points), dtype=torch.int64),
        0,
    )
    for raw in searched.chunks(block_rows(len(points))):
        x = model.standardise(raw)
        scores = linear(targets, x, -0.5 * x.square().sum(dim=1))
        places = torch.from_numpy(scores.numpy().argmax(axis=1))
        closeness = scores.gather(1, places[:, None])[:, 0]
        winners = torch.where(closeness > best, places + first, winners)
        best, first = torch.maximum(best, closeness), first + len(x)
    return searched.in_store(winners.numpy())


def nearest_concepts(atoms: NDArray[np.float32], count: int) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
    """Each atom's most similar other atoms, best first, and their cosines."""
    found = []
    for start, block in cosine_blocks(atoms, atoms, ("atoms", "atoms")):
        np.fill_diagonal(block[:, start:], -2)
        found.append(torch.from_numpy(block).topk(min(count, len(atoms) - 1), dim=1))
    return torch.cat([top.indices for top in found]).numpy(), torch.cat([top.values for top in found]).numpy()


def concept_map(atoms: NDArray[np.float32], seed: int = 0) -> NDArray[np.float32]:
    """t-SNE of the unit atoms, scaled to the unit square."""
    places = unit_rows(atoms, "atoms").astype(np.float32)
    if min(places.shape) > 4:
        places = TSNE(perplexity=min(20, (len(places) - 1) / 3), max_iter=500, random_state=seed).fit_transform(places)
    places = np.pad(places, ((0, 0), (0, 1)))[:, :2]
    return (places - places.min(axis=0)) / np.ptp(places, axis=0).clip(min=1e-9)
