"""Dictionaries: free, or D = W C + Λ with W row-stochastic and each row of Λ no longer than δ."""

import math
from abc import ABC, abstractmethod

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asae.dictionaries.adam import Learned
from asae.dictionaries.mixtures import Mixture

# Λ's learning rate is this times δ / √d, so that it crosses its ball in the same time whatever δ is.
RELAXATION_RATE = 0.2
FREE_RATE = 0.5  # over √d, as for the encoder


class Dictionary(nn.Module, ABC):
    @abstractmethod
    def atoms(self) -> Tensor:
        """(k, d), of any length. The trainer decodes with their directions."""

    @abstractmethod
    def step(self, gradient: Tensor, pace: float) -> None:
        """Descend along the gradient with respect to `atoms()`, at `pace` times the peak rate."""

    def export(self) -> dict[str, Tensor]:
        return {"components": self.atoms()}

    def forget_gradients(self) -> None:
        """Before a loss of another scale, which Adam's old moments would misjudge."""
        for part in self.modules():
            if isinstance(part, Learned | Mixture):
                part.forget_gradients()


class FreeDictionary(Dictionary):
    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.directions = Learned(F.normalize(start), FREE_RATE / math.sqrt(start.shape[1]))

    def atoms(self) -> Tensor:
        return self.directions.value

    def step(self, gradient: Tensor, pace: float) -> None:
        self.directions.step(gradient, pace)
        F.normalize(self.atoms(), out=self.atoms())


class ArchetypalDictionary(Dictionary):
    def __init__(self, mixture: Mixture, delta: float) -> None:
        super().__init__()
        self.mixture = mixture
        self.delta = delta
        # A ball far larger than the atoms must not mean wilder steps.
        reach = min(delta / math.sqrt(mixture.points.shape[1]), 0.2)
        self.relaxation = Learned(torch.zeros_like(mixture.points), RELAXATION_RATE * reach)

    def atoms(self) -> Tensor:
        return self.mixture.points + self.relaxation.value if self.delta else self.mixture.points

    def step(self, gradient: Tensor, pace: float) -> None:
        self.mixture.step(gradient, pace)
        if self.delta:
            shift = self.relaxation.value
            self.relaxation.step(gradient, pace)
            shift *= (self.delta / shift.norm(dim=1, keepdim=True)).clamp_(max=1)

    def export(self) -> dict[str, Tensor]:
        return super().export() | self.mixture.export() | {"relaxation": self.relaxation.value}
