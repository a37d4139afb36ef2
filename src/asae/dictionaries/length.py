"""How long to train, and what the loss says of how it went."""

import math
import warnings

from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

FEWEST_STEPS, USUAL_MOST_STEPS = 1000, 4000
EPOCHS, FEWEST_EPOCHS = 30, 2
FAST_FALL = 0.1  # of the loss, in 100 steps
DIVERGED = 2  # times the loss before the first step
RECOVERED, NOTHING_LEARNED = 0.5, 0.95  # of the variance


def default_steps(n_tokens: int, batch_size: int) -> int:
    """Small data is soon exhausted, and large data needs few passes."""
    epoch = n_tokens / batch_size
    return math.ceil(max(FEWEST_STEPS, min(EPOCHS * epoch, USUAL_MOST_STEPS), FEWEST_EPOCHS * epoch))


def late_fall(losses: Tensor) -> float:
    """The share by which the loss fell in 100 steps, over the second half of training.

    The falling learning rate lowers the loss by about a tenth however long training is, so only the pace tells.
    """
    if len(losses) < 16:  # too few to see a trend through the noise, and too few in any case
        return math.inf if len(losses) else 0.0
    third, last = (float(quarter.median()) for quarter in losses.tensor_split(4)[2:])
    # The loss is a share of the variance, so under a hundredth there is little left to gain.
    return (third - last) / max(third, 0.01) * 400 / len(losses)


def warn_if_unfinished(losses: Tensor, n_steps: int) -> None:
    """`losses` are those of the phase that learned the atoms."""
    if late_fall(losses) > FAST_FALL:
        warnings.warn(
            f"The loss was still falling fast near the end of the {n_steps} steps. Raise max_steps (--max-steps).",
            ConvergenceWarning,
            stacklevel=2,
        )


def warn_if_diverged(losses: Tensor) -> None:
    """`losses` are those of one phase. A study does not silence this, as it does a `ConvergenceWarning`."""
    if len(losses) < 100:  # a tenth of these is mostly noise
        return
    first, tenths = float(losses[0]), [float(tenth.median()) for tenth in losses.cpu().tensor_split(10)]
    # An explosion that kills every atom ends at the whole variance, which is below a random start's loss.
    exploded = max(tenths) > DIVERGED * max(first, 0.01) and tenths[-1] > min(first, RECOVERED)
    # Behind a norm, they all die without one.
    if exploded or (first > 1 and tenths[-1] > NOTHING_LEARNED):
        warnings.warn(
            f"Training diverged: the loss went from {first:.3g} to {max(tenths):.3g}, and ended at {tenths[-1]:.3g}. "
            "Lower rate_factor or learning_rate.",
            RuntimeWarning,
            stacklevel=2,
        )
