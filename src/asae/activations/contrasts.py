"""Batches in which each token has lost some of what it shares with the rows around it.

Neighbouring rows come from one image or text. What they share is mostly that image's own look, which an atom
could memorise and which no other sample would contain. What is left is more often the model's.
"""

from collections.abc import Iterator

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from asae.activations.tokens import Indices, Standardised
from asae.runtime import distributed

WINDOW, GROUP = 32, 8  # a group is this many rows of one window
SHARE = 1 / 3  # of its shared part, which a token loses. More would take the concepts of whole objects too.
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

    def _draw(self, step: int, plain: Indices, seed: int) -> Indices:
        """This rank's groups of rows, one after the other. Each starts at a row of the step's `plain` batch."""
        rng, group = np.random.default_rng([seed, step]), _group_size(len(plain))
        firsts = plain[: len(plain) // group, None]
        rows = (firsts + rng.random((len(firsts), WINDOW)).argsort(axis=1)[:, :group]) % self.data.n_tokens
        return rows[distributed.rank() :: distributed.world_size()].ravel()

    def batches(self, steps: range, size: int, seed: int) -> Iterator[Tensor]:
        """This rank's share of each step's batch."""
        plain = zip(steps, self.data.draws(steps, size, seed), strict=True)
        for tokens in self.data.take_each(self._draw(step, rows, seed) for step, rows in plain):
            groups = tokens.unflatten(0, (-1, _group_size(size)))
            yield groups.sub_(shared_parts(groups), alpha=SHARE).flatten(0, 1)

    def batch(self, step: int, size: int, seed: int) -> Tensor:
        return next(self.batches(range(step, step + 1), size, seed))
