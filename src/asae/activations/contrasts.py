"""Batches in which each token has lost some of what it shares with the rows around it.

Neighbouring rows come from one image or text. What they share is mostly that image's own look, which an atom
could memorise and which no other sample would contain. What is left is more often the model's.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from asae.activations.tokens import Indices, Standardised
from asae.runtime import distributed
from asae.runtime.feeding import AHEAD, upload

WINDOW, GROUP = 32, 8  # a group is this many rows of one window
LEAST_SHARE = 0.3
_SHRINKAGE = 0.1  # a token that resembles none of its group stays as it is


def shared_parts(groups: Tensor) -> Tensor:
    """For (groups, tokens, d): the mean of each token's group mates, weighted by their squared positive cosine."""
    directions = F.normalize(groups, dim=2)
    weights = (directions @ directions.mT).relu_().square_()
    weights.diagonal(dim1=1, dim2=2).zero_()
    return (weights / (weights.sum(dim=2, keepdim=True) + _SHRINKAGE)) @ groups


def _group_size(batch_size: int) -> int:
    return min(GROUP, batch_size // distributed.world_size())


class Contrasts:
    def __init__(self, data: Standardised) -> None:
        self.data = data

    @staticmethod
    def whole_groups(batch_size: int) -> int:
        """The largest batch up to this size that groups fill."""
        return batch_size - batch_size % _group_size(batch_size)

    def _draw(self, step: int, size: int, seed: int) -> tuple[Indices, Tensor]:
        """This rank's groups of rows, and the share of its shared part that each row loses."""
        rng, group = np.random.default_rng([seed, step]), _group_size(size)
        firsts = rng.integers(self.data.n_tokens, size=(size // group, 1))
        rows = (firsts + rng.random((len(firsts), WINDOW)).argsort(axis=1)[:, :group]) % self.data.n_tokens
        shares = rng.uniform(LEAST_SHARE, 1, (*rows.shape, 1)).astype(np.float32)
        mine = slice(distributed.rank(), None, distributed.world_size())
        return rows[mine], torch.from_numpy(shares[mine])

    def batches(self, steps: range, size: int, seed: int) -> Iterator[Tensor]:
        """This rank's share of each step's batch."""
        draw = lru_cache(maxsize=2 * AHEAD)(lambda step: self._draw(step, size, seed))
        taken = self.data.take_each(lambda step: draw(step)[0].ravel(), steps, scattered=True)
        for step, tokens in zip(steps, taken, strict=True):
            rows, shares = draw(step)
            groups = tokens.unflatten(0, rows.shape)
            yield groups.addcmul_(upload(shares, groups.device), shared_parts(groups), value=-1).flatten(0, 1)

    def batch(self, step: int, size: int, seed: int) -> Tensor:
        return next(self.batches(range(step, step + 1), size, seed))
