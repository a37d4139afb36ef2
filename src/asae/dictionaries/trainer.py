"""The one training loop. Gradients are written out by hand, so that they only touch active codes."""

import logging
from typing import NamedTuple

import torch
from torch import Tensor, nn

from asae.activations.tokens import Standardised
from asae.dictionaries.atoms import Dictionary
from asae.dictionaries.coders import Coder
from asae.runtime import distributed
from asae.runtime.progress import progress
from asae.runtime.tensor_files import Checkpoint

WARM_UP, COOL_DOWN = 0.15, 0.8  # fractions of training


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


class Trainer(nn.Module):
    """Minimises, a token, ½ |x − z U|² + the coder's penalty + pull · (d / k) · Σ (1 − cos(atom, its anchor)).

    U holds the atoms' directions. Decoding with them spans the same cone, and keeps every code on one scale.
    """

    done: Tensor
    losses: Tensor
    snapshots: Tensor

    def __init__(
        self,
        coder: Coder,
        dictionary: Dictionary,
        n_steps: int,
        pull: Pull | None = None,
        n_snapshots: int = 0,
    ) -> None:
        super().__init__()
        self.coder, self.dictionary = coder, dictionary
        self.n_steps = n_steps
        self.pull = Pull(unit_atoms(pull.anchors)[0], pull.strength) if pull and pull.strength else None
        start = self.units()
        # Early steps move atoms most, so snapshots are spaced by squares.
        self.snapshot_steps = [round(n_steps * (i / n_snapshots) ** 2) for i in range(n_snapshots)]
        self.register_buffer("snapshots", start.new_zeros(n_snapshots, *start.shape, dtype=torch.float16))
        self.register_buffer("losses", start.new_zeros(n_steps))
        self.register_buffer("done", torch.tensor(0))

    def units(self) -> Tensor:
        return unit_atoms(self.dictionary.atoms())[0]

    def gradients(self, x: Tensor, batch_size: int) -> dict[str, Tensor]:
        """The gradients of the loss summed over a batch, of which `x` is this rank's share."""
        units, inverse_lengths = unit_atoms(self.dictionary.atoms())
        codes = self.coder.encode(x, units)
        error = codes.times(units).sub_(x)
        gradients = self.coder.gradients(x, codes, error, units)
        gradients["atoms"] = slope = codes.transposed_times(error, codes.values)
        gradients["squared_error"] = error.square().sum()
        distributed.sum_across_ranks(*gradients.values())
        if self.pull:
            slope.sub_(self.pull.anchors, alpha=self.pull.strength * batch_size * units.shape[1] / len(units))
        along = torch.linalg.vecdot(slope, units)[:, None]
        slope.addcmul_(units, along, value=-1).mul_(inverse_lengths)
        return gradients

    def step(self, x: Tensor, batch_size: int) -> None:
        step = int(self.done)
        for index, due in enumerate(self.snapshot_steps):
            if due == step:
                self.snapshots[index] = self.units()
        gradients = self.gradients(x, batch_size)
        self.coder.step(gradients, pace(step, self.n_steps), batch_size)
        self.dictionary.step(gradients["atoms"], pace(step, self.n_steps))
        self.losses[step] = gradients["squared_error"] / (batch_size * x.shape[1])
        self.done += 1

    def run(self, data: Standardised, batch_size: int, seed: int, checkpoint: Checkpoint, verbose: bool) -> None:
        if state := checkpoint.load():
            self.load_state_dict(state)
            logging.getLogger("asae").info("Resuming training at step %d", self.done)
        for step in progress(range(int(self.done), self.n_steps), "training", show=verbose):
            self.step(data.batch(step, batch_size, seed), batch_size)
            checkpoint.save_if_due(self.state_dict)
