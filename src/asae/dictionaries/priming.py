"""Our start: from the anchors, learn free atoms under an elastic net on contrasts, and hand them to the dictionary.

Many dictionaries serve TopK equally well, so runs end in different ones. A penalty on the codes' size prefers the
one whose atoms point along the data's own directions. Its shrunken codes are thrown away.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from asae.activations.contrasts import Contrasts
from asae.dictionaries.atoms import Dictionary, FreeDictionary
from asae.dictionaries.job import Job
from asae.dictionaries.penalised import L1Coder
from asae.dictionaries.trainer import Trainer, pace, tangent, unit_atoms
from asae.runtime.batch_codes import Codes

SHARE = 0.75  # of the steps
LEAST_AFTER = 150  # steps that the final encoder gets, or half of them if that is fewer
FIRST_RIDGE, LAST_RIDGE = 1.0, 0.25
ENCODER_RATE = 0.16  # over √d
ENCODER_DECAY = 0.005
TURNING_STEPS = 120


class Primed(NamedTuple):
    atoms: Tensor
    losses: Tensor
    snapshots: Tensor


class _ElasticCoder(L1Coder):
    """The ridge begins strong, which leaves fewer solutions to choose from, and eases off."""

    done: Tensor  # on the host, which reads it at every step

    def __init__(self, units: Tensor, job: Job, n_steps: int) -> None:
        super().__init__(units, job.l0, ENCODER_RATE / job.data.width**0.5, job.dtype, decay=ENCODER_DECAY)
        self.n_steps = n_steps
        self.register_buffer("done", torch.tensor(0))

    def gradients(self, x: Tensor, codes: Codes, error: Tensor, units: Tensor) -> dict[str, Tensor]:
        self.ridge = FIRST_RIDGE * (LAST_RIDGE / FIRST_RIDGE) ** (int(self.done) / self.n_steps)
        self.done += 1
        return super().gradients(x, codes, error, units)


def priming_steps(n_steps: int) -> int:
    return max(min(int(SHARE * n_steps), n_steps - LEAST_AFTER), n_steps // 2)


def prime(job: Job) -> Primed:
    """The result is kept beside the checkpoints, for fits that differ only in what follows."""
    n_steps = priming_steps(job.n_steps)
    due = [step for step in job.snapshot_steps if step < n_steps]
    settings = (job.n_atoms, job.l0, n_steps, job.batch_size, due, job.centroids_digest)
    kept, progress = job.checkpoint("primed", *settings), job.checkpoint("priming", *settings)
    if state := kept.load():
        return Primed(**{name: tensor.to(job.data.device) for name, tensor in state.items()})
    dictionary = FreeDictionary(job.anchors)
    coder = _ElasticCoder(dictionary.atoms(), job, n_steps)
    coder.start(job.sample, dictionary.atoms())
    trainer = Trainer(coder, dictionary, n_steps, snapshot_steps=due)
    batch_size = Contrasts.whole_groups(job.batch_size)
    trainer.run(Contrasts(job.data), batch_size, job.seed_for("contrasts"), progress, job.verbose, "priming")
    primed = Primed(trainer.units(), trainer.losses, trainer.snapshots)
    kept.save(primed._asdict())
    progress.discard()
    return primed


def turn_toward(dictionary: Dictionary, targets: Tensor) -> None:
    """Bring each atom as near its target's direction as the constraint allows, by the dictionary's own steps."""
    for step in range(TURNING_STEPS):
        dictionary.step(tangent(-targets, *unit_atoms(dictionary.atoms())), pace(step, TURNING_STEPS))
    dictionary.forget_gradients()
