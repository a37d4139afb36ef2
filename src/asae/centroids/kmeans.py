"""Lloyd's algorithm, streaming over the tokens and summed across ranks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asae.activations.tokens import Standardised
from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.kernels import block_rows, linear, row_argmax
from asae.runtime.progress import progress
from asae.runtime.tensor_files import Checkpoint

# Tokens per centroid in each iteration; None is all of them. Early moves are large and need few tokens.
SCHEDULE = (8, 8, 16, 16, 32, 32, None, None, None)


class Clusters(NamedTuple):
    centres: Tensor  # (n, d), each the mean of some tokens
    counts: Tensor  # (n,), how many

    def masses(self) -> Tensor:
        """The counts as weights. An empty cluster gets a little, so that means and merge costs exist."""
        return self.counts.float().clamp(min=1e-3)


def nearest_finder(centres: Tensor, dtype: torch.dtype = torch.float32) -> Callable[[Tensor], Tensor]:
    """A function from points to the index of the nearest centre."""
    weight, bias = centres.to(dtype), (-0.5 * centres.square().sum(dim=1)).to(dtype)
    size = block_rows(len(centres), centres.device)
    return lambda points: torch.cat([row_argmax(linear(block, weight, bias)) for block in points.split(size)])


def assign(
    data: Standardised, centres: Tensor, dtype: torch.dtype, limit: int | None = None, seed: int = 0
) -> Clusters:
    """One Lloyd iteration: the mean and number of the tokens nearest each centre. Empty centres stay put."""
    sums = torch.zeros_like(centres)
    counts = torch.zeros(len(centres), dtype=torch.int64, device=centres.device)
    nearest_centre = nearest_finder(centres, dtype)
    for chunk in data.share(block_rows(len(centres), data.device), limit=limit, seed=seed):
        nearest = nearest_centre(chunk)
        sums.index_add_(0, nearest, chunk)
        counts.index_add_(0, nearest, torch.ones_like(nearest))
    distributed.sum_across_ranks(sums, counts)
    return Clusters(torch.where(counts[:, None] > 0, sums / counts[:, None], centres), counts)


def check_centroid_count(n_centroids: int, n_tokens: int) -> None:
    if n_centroids > n_tokens:
        raise InputError(
            f"n_centroids={n_centroids} is more than the number of tokens (n_samples={n_tokens}). "
            "Lower n_centroids or give more data."
        )


def kmeans(
    data: Standardised,
    n_centroids: int,
    seed: int,
    dtype: torch.dtype = torch.float32,
    checkpoint: Checkpoint | None = None,
    verbose: bool = False,
) -> Clusters:
    """Cluster the tokens in memory that grows with `n_centroids` only. The centroids come in random order."""
    check_centroid_count(n_centroids, data.n_tokens)
    checkpoint = checkpoint or Checkpoint()
    start_seed, *seeds = np.random.SeedSequence(seed).generate_state(1 + len(SCHEDULE)).tolist()
    if state := checkpoint.load():
        clusters, done = (
            Clusters(state["centres"].to(data.device), state["counts"].to(data.device)),
            int(state["done"]),
        )
    else:
        clusters, done = Clusters(data.sample(n_centroids, start_seed), torch.empty(0)), 0
    for iteration in progress(range(done, len(SCHEDULE)), "K-Means", show=verbose):
        share = SCHEDULE[iteration]
        centres = _revive(clusters, data, seeds[iteration] + 1)
        clusters = assign(data, centres, dtype, share and share * n_centroids, seeds[iteration])
        state = clusters._asdict() | {"done": torch.tensor(iteration + 1)}
        checkpoint.save_if_due(state.copy)
    if done < len(SCHEDULE) and state:
        checkpoint.save(state)
    return clusters


def _revive(clusters: Clusters, data: Standardised, seed: int) -> Tensor:
    """Move the centroids that caught no token onto random tokens."""
    empty = (clusters.counts == 0).nonzero()[:, 0]
    return clusters.centres.index_copy(0, empty, data.sample(len(empty), seed)) if len(empty) else clusters.centres
