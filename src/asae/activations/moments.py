"""Per-feature mean and spread, gathered chunk by chunk."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    count: int
    mean: NDArray[np.float64]
    squares: NDArray[np.float64]  # summed squared deviations from the mean

    @classmethod
    def empty(cls, width: int) -> "Moments":
        return cls(0, np.zeros(width), np.zeros(width))

    @classmethod
    def of(cls, rows: Tensor) -> "Moments":
        rows = rows.to(torch.float64, copy=True)
        mean = rows.mean(dim=0)
        return cls(len(rows), mean.numpy(), rows.sub_(mean).square_().sum(dim=0).numpy())

    def __add__(self, other: "Moments") -> "Moments":
        # Chan, Golub and LeVeque's update, which stays exact when the mean dwarfs the spread.
        count = self.count + other.count
        share = other.count / max(count, 1)
        gap = other.mean - self.mean
        return Moments(count, self.mean + share * gap, self.squares + other.squares + gap**2 * self.count * share)

    def explained(self, squared_error: float) -> float:
        """R² of an estimate of these rows. Constant rows give 1 if it is exact and 0 if not."""
        variation = float(self.squares.sum())
        return 1 - squared_error / variation if variation else float(squared_error == 0)

    def pooled(self) -> "Moments":
        """As if every feature had the mean and the spread of all the numbers together."""
        mean = self.mean.mean()
        squares = (self.squares + self.count * (self.mean - mean) ** 2).mean()
        return Moments(self.count, np.full_like(self.mean, mean), np.full_like(self.squares, squares))

    def standardisation(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Mean and scale. A channel that is constant up to rounding keeps scale 1."""
        deviation = np.sqrt(self.squares / self.count)
        constant = deviation <= np.finfo(np.float32).eps * np.abs(self.mean) + np.finfo(np.float32).tiny
        return self.mean.astype(np.float32), np.where(constant, 1, deviation).astype(np.float32)
