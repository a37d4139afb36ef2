"""The training loop, and our step. Its gradients are written out by hand, so that they only touch active codes."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from asae.dictionaries.atoms import Dictionary
from asae.dictionaries.coders import Coder
from asae.runtime import distributed
from asae.runtime.progress import progress
from asae.runtime.tensor_files import Checkpoint

WARM_UP, COOL_DOWN = 0.15, 0.8  # fractions of training


class Batches(Protocol):
    def batches(self, steps: range, size: int, seed: int) -> Iterator[Tensor]: ...


class Pull(NamedTuple):
    anchors: Tensor
    strength: float


def pace(step: int, n_steps: int) -> float:
    """The learning rates' shared schedule: a linear rise, a plateau, and a linear fall to zero."""
    return min((step + 1) / max(WARM_UP * n_steps, 1), 1.0, (n_steps - step) / max(COOL_DOWN * n_steps, 1))


def unit_atoms(atoms: Tensor) -> tuple[Tensor, Tensor]:
    """Directions, and the factors that gave them. An atom of length zero stays zero."""
    inverse_lengths = 1 / atoms.norm(dim=1, keepdim=True).clamp(min=1e-6)
    return atoms * inverse_lengths, inverse_lengths


def tangent(slope: Tensor, units: Tensor, inverse_lengths: Tensor) -> Tensor:
    """Turn a gradient with respect to the atoms' directions into one with respect to the atoms, in place."""
    along = torch.linalg.vecdot(slope, units)[:, None]
    return slope.addcmul_(units, along, value=-1).mul_(inverse_lengths)


def spaced_steps(n_steps: int, count: int) -> list[int]:
    """Early steps move atoms most, so snapshots are spaced by squares."""
    return [round(n_steps * (i / count) ** 2) for i in range(count)]


class Loop(nn.Module, ABC):
    """Resumable training, which keeps each step's loss and a few copies of the atoms."""

    done: Tensor
    losses: Tensor
    snapshots: Tensor

    @abstractmethod
    def atoms(self) -> Tensor: ...

    @abstractmethod
    def step(self, x: Tensor, batch_size: int) -> None:
        """Learn from a batch, of which `x` is this rank's share, and `record` its loss."""

    def units(self) -> Tensor:
        return unit_atoms(self.atoms())[0]

    def begin(self, n_steps: int, snapshot_steps: Sequence[int]) -> None:
        self.n_steps, self.snapshot_steps, start = n_steps, list(snapshot_steps), self.units()
        self.register_buffer("snapshots", start.half().repeat(len(self.snapshot_steps), 1, 1))
        self.register_buffer("losses", start.new_zeros(n_steps))
        self.register_buffer("done", torch.tensor(0))

    def record(self, loss: Tensor) -> None:
        step = int(self.done)
        self.losses[step] = loss
        self.done += 1
        for index, due in enumerate(self.snapshot_steps):
            if due == step + 1:
                self.snapshots[index] = self.units()

    def run(
        self, data: Batches, batch_size: int, seed: int, checkpoint: Checkpoint, verbose: bool, label: str = "training"
    ) -> None:
        if state := checkpoint.load():
            self.load_state_dict(state)
            logging.getLogger("asae").info("Resuming %s at step %d", label, self.done)
        steps = range(int(self.done), self.n_steps)
        for x in progress(data.batches(steps, batch_size, seed), label, total=len(steps), show=verbose):
            self.step(x, batch_size)
            checkpoint.save_if_due(self.state_dict)


class Trainer(Loop):
    """Minimises, a token, ½ |x − z U|² + the coder's penalty + pull · (d / k) · Σ (1 − cos(atom, its anchor)).

    U holds the atoms' directions. Decoding with them spans the same cone, and keeps every code on one scale.
    """

    def __init__(
        self,
        coder: Coder,
        dictionary: Dictionary,
        n_steps: int,
        pull: Pull | None = None,
        n_snapshots: int = 0,
        *,
        snapshot_steps: Sequence[int] = (),
        dictionary_rate: float = 1.0,
    ) -> None:
        super().__init__()
        self.coder, self.dictionary = coder, dictionary
        self.dictionary_rate = dictionary_rate
        self.pull = Pull(unit_atoms(pull.anchors)[0], pull.strength) if pull and pull.strength else None
        self.begin(n_steps, snapshot_steps or spaced_steps(n_steps, n_snapshots))

    def atoms(self) -> Tensor:
        return self.dictionary.atoms()

    def batch_gradients(self, x: Tensor, atoms: Tensor) -> dict[str, Tensor]:
        """Of the error and the coder's penalty under these atoms, summed over a batch. `x` is this rank's share."""
        codes = self.coder.encode(x, atoms)
        error = codes.times(atoms).sub_(x)
        gradients = self.coder.gradients(x, codes, error, atoms)
        slope = codes.transposed_times(error, codes.values)
        gradients["atoms"] = slope.add_(gradients["atoms"]) if "atoms" in gradients else slope
        gradients["squared_error"] = torch.linalg.vector_norm(error, dim=1).square().sum()
        gradients["firings"] = codes.firings()
        distributed.sum_across_ranks(*gradients.values())
        return gradients

    def gradients(self, x: Tensor, batch_size: int) -> dict[str, Tensor]:
        """Of the whole loss."""
        units, inverse_lengths = unit_atoms(self.dictionary.atoms())
        slope = (gradients := self.batch_gradients(x, units))["atoms"]
        if self.pull:
            slope.sub_(self.pull.anchors, alpha=self.pull.strength * batch_size * units.shape[1] / len(units))
        tangent(slope, units, inverse_lengths)
        return gradients | {"units": units}

    def step(self, x: Tensor, batch_size: int) -> None:
        step = int(self.done)
        gradients = self.gradients(x, batch_size)
        self.coder.step(gradients, pace(step, self.n_steps), batch_size)
        self.coder.revive(gradients["firings"], gradients["units"], pace(step, self.n_steps))
        self.dictionary.step(gradients["atoms"], self.dictionary_rate * pace(step, self.n_steps))
        self.record(gradients["squared_error"] / (batch_size * x.shape[1]))

    def export(self, sample: Tensor) -> dict[str, Tensor]:
        course = {"loss_curve": self.losses, "snapshots": self.snapshots}
        return self.dictionary.export() | self.coder.export(sample, self.units()) | course
