"""Anchors: one point an atom, found in such a way that other seeds find nearly the same ones."""

import torch
from torch import Tensor

from asae.activations.tokens import Standardised
from asae.centroids.kmeans import Clusters, assign
from asae.centroids.ward import ward_labels
from asae.runtime import distributed
from asae.runtime.progress import progress

# Each stage keeps k · (n' / k)^f clusters. The last merges decide most, so the steps get smaller.
STAGES = (0.75, 0.5, 0.37, 0.25, 0.17, 0.11, 0.05, 0.0, 0.0)
TOKENS_PER_ANCHOR, TOKENS_PER_CLUSTER = 512, 128


def tokens_a_stage(n_anchors: int, n_clusters: int) -> int:
    return min(TOKENS_PER_ANCHOR * n_anchors, TOKENS_PER_CLUSTER * n_clusters)


def find_anchors(
    data: Standardised,
    clusters: Clusters,
    n_anchors: int,
    seed: int,
    dtype: torch.dtype,
    verbose: bool = False,
) -> Tensor:
    """Merge fine clusters down to `n_anchors` by Ward linkage, with a Lloyd iteration after each stage.

    K-Means with k centres keeps the accidents of its seed. Fine clusters cover every mode whatever the seed,
    and which of them merge is then decided by the data.
    """
    ratio, limit = len(clusters.centres) / n_anchors, tokens_a_stage(n_anchors, len(clusters.centres))
    for stage in progress(STAGES, "anchors", show=verbose):
        merged = merge(clusters, round(n_anchors * ratio**stage))
        clusters = assign(data, merged, dtype, limit, seed)
    return clusters.centres


def merge(clusters: Clusters, n_groups: int) -> Tensor:
    if n_groups == len(clusters.centres):
        return clusters.centres
    weights = clusters.masses()
    labels = ward_labels(clusters.centres, weights, n_groups).to(weights.device)
    distributed.copy_from_leader(labels)
    sums = weights.new_zeros(n_groups, clusters.centres.shape[1]).index_add_(
        0, labels, clusters.centres * weights[:, None]
    )
    return sums / weights.new_zeros(n_groups).index_add_(0, labels, weights)[:, None]
