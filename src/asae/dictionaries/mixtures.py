"""Two solvers for the row-stochastic weights W in W C."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from asae.dictionaries.adam import EPSILON, Learned
from asae.runtime import distributed
from asae.runtime.kernels import SparseRows, block_rows, linear, row_argmax, top_columns

SUPPORT_SIZE = 64
UPDATE_EVERY = 4  # the sparse solver's default
REFRESH_EVERY = 8  # updates between searches for better centroids
SEARCHED = 8000  # given twice as many centroids or more, searches take them in turns of about this many
EVICTED = 0.125  # the share of a support that each search may replace, at least
SPARSE_RATE = 0.01
# Adam moves all n' entries of a dense row at once, so its rate is this divided by n', for each step waited.
DENSE_RATE = 0.4
UNCROWDED = 4 / 3  # atoms a feature, up to which that rate is safe without Λ
FOCUS_RATE = 0.2
MIN_FOCUS = 0.1
_MOMENTUM, _SECOND_MOMENT = 0.85, 0.95
_DENSE_ROWS = 1024
_SPARSE_BELOW = 0.1  # of the entries, where a CPU's sparse product is the quicker


def project_to_simplex(rows: Tensor) -> Tensor:
    """The nearest non-negative rows that sum to 1 (Held, Wolfe and Crowder, 1974)."""
    ranks = torch.arange(1, rows.shape[1] + 1, device=rows.device)
    threshold = ((rows.sort(dim=1, descending=True).values.cumsum(dim=1) - 1) / ranks).amax(dim=1, keepdim=True)
    return (rows - threshold).clamp_(min=0)


def rectify(rows: Tensor) -> Tensor:
    """ReLU and a division by the sum, in place. A row with nothing positive keeps its largest entry."""
    heaviest = row_argmax(rows)[:, None]
    rows.scatter_(1, heaviest, rows.gather(1, heaviest).clamp_(min=EPSILON))
    return rows.relu_().mul_(1 / rows.sum(dim=1, keepdim=True))


def dense_rate(n_atoms: int, width: int, delta: float) -> float:
    """Dense rows spread until W C is short. Many short atoms diverge at the full rate, unless Λ lengthens them."""
    return DENSE_RATE * min(1, max(UNCROWDED * width / n_atoms, delta))


class Mixture(nn.Module, ABC):
    """W moves once in `update_every` steps, on their summed gradient: reading C is what a step costs."""

    points: Tensor  # W C, kept current
    pending: Tensor  # the gradient since the last update
    steps: Tensor

    def __init__(self, centroids: Tensor, start: SparseRows, update_every: int) -> None:
        super().__init__()
        self.centroids, self.update_every = centroids, update_every
        self.register_buffer("points", start.times(centroids))
        self.register_buffer("pending", torch.zeros_like(self.points))
        self.register_buffer("steps", torch.tensor(0))

    def step(self, gradient: Tensor, pace: float) -> None:
        """Descend along the gradient with respect to `points`."""
        self.pending += gradient
        self.steps += 1
        if int(self.steps) % self.update_every == 0:
            self._update(pace)
            self.pending.zero_()

    @abstractmethod
    def _update(self, pace: float) -> None:
        """Move W along `pending`, and `points` with it."""

    def forget_gradients(self) -> None:
        """Clear whatever optimiser state is not a `Learned`'s."""
        self.pending.zero_()
        self.steps.zero_()

    @abstractmethod
    def matrix(self) -> SparseRows:
        """W, apart from any background."""

    def export(self) -> dict[str, Tensor]:
        """W and C as a saved model holds them, with no background."""
        weights = self.matrix()
        return {
            "centroids": self.centroids,
            "sparse_weights_data": weights.values,
            "sparse_weights_indices": weights.columns,
            "sparse_weights_indptr": weights.offsets,
            "background": self.centroids.new_zeros(len(self.points)),
            "centroid_shares": self.centroids.new_zeros(len(self.centroids)),
        }


class DenseMixture(Mixture):
    """The paper's solver: an Adam step on all of W, then ReLU and a division by the row's sum."""

    def __init__(self, centroids: Tensor, start: SparseRows, update_every: int = 1, rate: float = DENSE_RATE) -> None:
        super().__init__(centroids, start, update_every)
        dense = centroids.new_zeros(len(self.points), len(centroids))
        dense.index_put_((start.rows, start.columns), start.values, accumulate=True)
        self.weights = Learned(dense, rate * update_every / len(centroids))
        self._channels = centroids.T.contiguous()
        self._scratch = torch.empty_like(dense[:_DENSE_ROWS])

    def _update(self, pace: float) -> None:
        self.weights.steps += 1
        # Rows are independent, so the gradient of W is never held whole.
        for first in range(0, len(self.points), _DENSE_ROWS):
            rows = slice(first, first + _DENSE_ROWS)
            self.weights.step_rows(rows, linear(self.pending[rows], self.centroids, scratch=self._scratch), pace)
            self.points[rows] = self._mixed(rectify(self.weights.value[rows]))

    def _mixed(self, weights: Tensor) -> Tensor:
        """With one mean and one scale, the ReLU leaves nearly all of W at zero."""
        if weights.is_cpu and np.count_nonzero(kept := weights.numpy() > 0) < _SPARSE_BELOW * weights.numel():
            return SparseRows.from_mask(weights, torch.from_numpy(kept)).times(self.centroids)
        return linear(weights, self._channels)

    def matrix(self) -> SparseRows:
        return SparseRows.from_mask(self.weights.value, self.weights.value > 0)


class SparseMixture(Mixture):
    """Each row of W lives on a small support, and centroids whose weight reaches zero are swapped out.

    Given `shares`, a row is f · (sparse row) + (1 − f) · shares, with a learned focus f. The dense solver
    spreads most of each row thinly over all centroids, which shortens the atom and lets Λ turn it further.
    This background does the same for one number an atom.
    """

    support: Tensor
    weights: Tensor
    first: Tensor
    second: Tensor
    recent: Tensor  # the gradient since the last refresh

    def __init__(
        self,
        centroids: Tensor,
        start: SparseRows,
        dtype: torch.dtype,
        shares: Tensor | None = None,
        update_every: int = UPDATE_EVERY,
    ) -> None:
        super().__init__(centroids, start, update_every)
        n_atoms = len(self.points)
        self._search_centroids = centroids.to(dtype)
        self.shares = shares
        self._middle = torch.zeros_like(centroids[0]) if shares is None else shares @ centroids
        self.log_focus = Learned(centroids.new_zeros(n_atoms, 1), FOCUS_RATE)
        self.register_buffer("support", start.columns.view(n_atoms, -1).clone())
        self.register_buffer("weights", start.values.view(n_atoms, -1).clone())
        self.register_buffer("first", torch.zeros_like(self.weights))
        self.register_buffer("second", self.weights.new_zeros(n_atoms, 1))
        self.register_buffer("recent", torch.zeros_like(self.points))

    def matrix(self) -> SparseRows:
        return SparseRows.from_table(self.support, self.weights * self.log_focus.value.exp(), len(self.centroids))

    def forget_gradients(self) -> None:
        super().forget_gradients()
        for state in (self.first, self.second, self.recent):
            state.zero_()

    def _background(self) -> Tensor:
        return 1 - self.log_focus.value.exp()

    def export(self) -> dict[str, Tensor]:
        if self.shares is None:
            return super().export()
        return super().export() | {"background": self._background()[:, 0], "centroid_shares": self.shares}

    def _update(self, pace: float) -> None:
        updates = int(self.steps) // self.update_every
        self.recent += self.pending
        refreshes, waiting = divmod(updates - 1, REFRESH_EVERY)
        if not waiting:
            self._evict_lightest(REFRESH_EVERY * SPARSE_RATE * pace)
            self._refresh_support(refreshes)
        slope = self.matrix().sampled_product(self.pending, self.centroids).view_as(self.weights)
        if self.shares is not None:
            self.log_focus.step(torch.linalg.vecdot(self.pending, self.points - self._middle)[:, None], pace)
            self.log_focus.value.clamp_(math.log(MIN_FOCUS), 0)
        # The simplex ignores a shift of the whole row, and one second moment a row keeps the direction.
        slope = slope - slope.mean(dim=1, keepdim=True)
        self.first.lerp_(slope, 1 - _MOMENTUM)
        self.second.lerp_(slope.square().mean(dim=1, keepdim=True), 1 - _SECOND_MOMENT)
        spread = (self.second / (1 - _SECOND_MOMENT**updates)).sqrt() + EPSILON
        self.weights = project_to_simplex(self.weights - SPARSE_RATE * pace * self.first / spread)
        self.points = self.matrix().times(self.centroids).addcmul_(self._background(), self._middle)

    def _evict_lightest(self, ceiling: float) -> None:
        """A full support would never change. Weights up to `ceiling` can be won back before the next refresh."""
        count = min(math.ceil(EVICTED * self.weights.shape[1]), self.weights.shape[1] - 1)
        lightest, slots = self.weights.topk(count, dim=1, largest=False)
        self.weights.scatter_(1, slots, lightest * (lightest > ceiling))
        self.weights /= self.weights.sum(dim=1, keepdim=True)

    def _refresh_support(self, turn: int) -> None:
        """Give each empty slot to the unused centroid, of this turn's, that would lower the loss fastest."""
        n_turns = max(1, len(self.centroids) // max(SEARCHED, self.support.shape[1]))
        first, end = (len(self.centroids) * (turn % n_turns + edge) // n_turns for edge in (0, 1))
        size = block_rows(end - first, self.points.device)
        for support, weights, recent in zip(
            *(t.split(size) for t in (self.support, self.weights, self.recent)), strict=True
        ):
            gains = linear(-recent, self._search_centroids[first:end])
            empty = weights == 0
            in_use = ~empty & (support >= first) & (support < end)
            barred = gains.new_zeros(support.shape).masked_fill_(in_use, -torch.inf)
            gains.scatter_add_(1, (support - first).clamp_(0, end - first - 1), barred)
            best = top_columns(gains, support.shape[1])
            best = first + best.gather(1, gains.gather(1, best).float().argsort(dim=1, descending=True, stable=True))
            support.copy_(torch.where(empty, best.gather(1, (empty.cumsum(dim=1) - 1).clamp(min=0)), support))
        self.first.masked_fill_(self.weights == 0, 0)
        self.recent.zero_()
        # Unlike hardware could break a near tie differently, and the ranks would drift apart.
        distributed.copy_from_leader(self.support, self.weights)
