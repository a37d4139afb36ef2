"""Weighted Ward linkage in memory that is linear in the number of points."""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from asae.runtime.kernels import block_rows, linear, row_argmax


def ward_labels(points: Tensor, weights: Tensor, n_groups: int) -> Tensor:
    """Merge points into `n_groups`, cheapest first. Joining a and b costs w_a w_b / (w_a + w_b) · |a − b|².

    Ward's cost is reducible, so all pairs that are each other's nearest can merge in one round, and only
    clusters that lost their nearest need a new search. No distance matrix is kept.
    """
    n = len(points)
    # The points stay on their device, and the bookkeeping is the host's.
    centres, weights = points.float().clone(), weights.float().clone()
    alive = torch.arange(n)
    nearest, cost = torch.zeros(n, dtype=torch.int64), torch.zeros(n)
    height = torch.zeros(n)
    stale = alive
    merges = []
    while len(alive) > 1:
        nearest[stale], cost[stale] = _nearest(centres, weights, stale, alive)
        kept = alive[(nearest[nearest[alive]] == alive) & (alive < nearest[alive])]
        if not len(kept):  # rounding or ties can leave a cycle; the cheapest merge is always valid
            kept = alive[cost[alive].argmin()][None]
        gone = nearest[kept]
        height[kept] = torch.stack([cost[kept], height[kept], height[gone]]).amax(dim=0)
        merges.append((kept, gone, height[kept]))
        total = weights[kept] + weights[gone]
        centres[kept] = torch.lerp(centres[kept], centres[gone], (weights[gone] / total)[:, None])
        weights[kept] = total
        alive = alive[~torch.isin(alive, gone)]
        stale = alive[torch.isin(nearest[alive], torch.cat([kept, gone]))]
    if not merges:
        return torch.zeros(n, dtype=torch.int64)
    left, right, heights = (torch.cat(part).numpy() for part in zip(*merges, strict=True))
    cheapest = np.argsort(heights, kind="stable")[: n - n_groups]
    links = scipy.sparse.coo_array((np.ones(len(cheapest)), (left[cheapest], right[cheapest])), shape=(n, n))
    return torch.from_numpy(connected_components(links, directed=False)[1]).long()


def _nearest(centres: Tensor, weights: Tensor, queries: Tensor, alive: Tensor) -> tuple[Tensor, Tensor]:
    others, inverse_weights = centres[alive], 1 / weights[alive]
    squares = others.square().sum(dim=1)
    found = []
    for places in torch.searchsorted(alive, queries).to(centres.device).split(block_rows(len(alive), centres.device)):
        costs = linear(-2 * others[places], others, squares).add_(squares[places, None]).clamp_(min=0)
        costs /= inverse_weights[places, None] + inverse_weights
        best = row_argmax(costs.scatter_(1, places[:, None], torch.inf).neg_())
        found.append((alive[best.cpu()], -costs.gather(1, best[:, None])[:, 0].cpu()))
    return torch.cat([pair[0] for pair in found]), torch.cat([pair[1] for pair in found])
