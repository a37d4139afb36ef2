"""Our start: from the anchors, learn free atoms under lasso codes, and hand them to the dictionary.

Many dictionaries serve TopK equally well, so runs end in different ones. A penalty on the codes' size prefers the
one whose atoms point along the data's own directions. Its shrunken codes are thrown away.
"""

from typing import NamedTuple

from torch import Tensor

from asae.activations.contrasts import Contrasts
from asae.dictionaries.atoms import Dictionary, FreeDictionary
from asae.dictionaries.job import Job
from asae.dictionaries.lasso import LassoCoder
from asae.dictionaries.length import warn_if_diverged
from asae.dictionaries.trainer import Trainer, pace, tangent, unit_atoms
from asae.runtime import distributed

SHARE = 0.75  # of the steps
LEAST_AFTER = 150  # steps that the final encoder gets, or half of them if that is fewer
BATCH_SHARE, LEAST_BATCH = 0.25, 128  # a lasso costs several encoders, and steps count for more than tokens do
ITERATIONS = 3  # of the lasso's solver
DENSER = 2  # times the final L0. A lasso held to that L0 shrinks its codes so much that it bends the atoms.
MOST_ACTIVE = 64  # a denser lasso hardly prefers one dictionary to another
FULL_RATE_WIDTH, FULL_RATE_CODES = 384, 32  # features, and codes an atom in a batch, at which the full rate is best
LEAST_RATE = 0.125  # of the full one, so that atoms can still leave their anchors
TURNING_STEPS = 120


class Primed(NamedTuple):
    atoms: Tensor
    losses: Tensor
    snapshots: Tensor


def priming_steps(n_steps: int) -> int:
    return max(min(int(SHARE * n_steps), n_steps - LEAST_AFTER), n_steps // 2)


def priming_batch(batch_size: int) -> int:
    return max(int(BATCH_SHARE * batch_size), min(batch_size, LEAST_BATCH), distributed.world_size())


def priming_l0(l0: int, n_atoms: int) -> int:
    return min(max(l0, min(DENSER * l0, 3 * n_atoms // 4)), MOST_ACTIVE)


def priming_rate(codes_an_atom: float, width: int) -> float:
    """A share of a free atom's rate. With few codes for many features, the full rate scatters the atoms."""
    return min(max(FULL_RATE_WIDTH / width * (codes_an_atom / FULL_RATE_CODES) ** 0.5, LEAST_RATE), 1.0)


def prime(job: Job) -> Primed:
    """The result is kept beside the checkpoints, for fits that differ only in what follows."""
    n_steps = priming_steps(job.n_steps)
    due = [step for step in job.snapshot_steps if step < n_steps]
    settings = (job.n_atoms, job.l0, n_steps, job.batch_size, due, job.centroids_digest)
    kept, progress = job.checkpoint("primed", *settings), job.checkpoint("priming", *settings)
    if state := kept.load():
        return Primed(**{name: tensor.to(job.data.device) for name, tensor in state.items()})
    dictionary = FreeDictionary(job.anchors)
    coder = LassoCoder(dictionary.atoms(), priming_l0(job.l0, job.n_atoms), job.dtype, ITERATIONS)
    coder.start(job.sample, dictionary.atoms())
    size = Contrasts.whole_groups(priming_batch(job.batch_size))
    rate = priming_rate(size * coder.l0 / job.n_atoms, job.data.width)
    trainer = Trainer(coder, dictionary, n_steps, snapshot_steps=due, dictionary_rate=rate)
    # Where each row is an image, all that its neighbours can share with it is its class, which must stay.
    batches = Contrasts(job.data) if job.data.tokens.is_by_image else job.data
    trainer.run(batches, size, job.seed_for("priming"), progress, job.verbose, "priming")
    warn_if_diverged(trainer.losses)
    primed = Primed(trainer.units(), trainer.losses, trainer.snapshots)
    kept.save(primed._asdict())
    progress.discard()
    return primed


def turn_toward(dictionary: Dictionary, targets: Tensor) -> None:
    """Bring each atom as near its target's direction as the constraint allows, by the dictionary's own steps."""
    for step in range(TURNING_STEPS):
        dictionary.step(tangent(-targets, *unit_atoms(dictionary.atoms())), pace(step, TURNING_STEPS))
    dictionary.forget_gradients()
