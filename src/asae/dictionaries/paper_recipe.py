"""Training as the authors' library does it: a random encoder, one Adam rate and clipped gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from asae.dictionaries.adam import Learned
from asae.dictionaries.atoms import ArchetypalDictionary, Dictionary
from asae.dictionaries.coders import LinearCoder
from asae.dictionaries.norms import Norm
from asae.dictionaries.penalised import KERNELS, Kernel
from asae.dictionaries.trainer import Trainer, pace
from asae.runtime.kernels import linear

# The library leaves the optimiser to its caller, so these are torch's defaults for Adam.
BETAS, EPSILON = (0.9, 0.999), 1e-8
LONGEST_GRADIENT = 1.0
# How many times narrower and higher the library's kernels are than the usual ones.
_SHAPES = {"silverman": (2, 4), "gaussian": (2, 1), "cauchy": (2, 2), "triangular": (2, 2), "rectangle": (1, 1)}


def librarys_kernel(name: str, bandwidth: float) -> Kernel:
    """It also divides by the bandwidth twice."""
    narrower, higher = _SHAPES[name]
    return lambda u: higher / bandwidth * KERNELS[name](narrower * u)


def start_at_random(coder: LinearCoder, norm: str, sample: Tensor, seed: int) -> None:
    """As torch draws a linear layer."""
    generator, reach = torch.Generator().manual_seed(seed), sample.shape[1] ** -0.5
    for part in (coder.weight.value, coder.bias.value):
        part.copy_(torch.empty(part.shape).uniform_(-reach, reach, generator=generator))
    coder.norm = None if norm == "none" else Norm(norm, coder.bias.value, coder.bias.rate)
    coder.set_sparsity(sample)


class PaperTrainer(Trainer):
    """Minimises the mean of (x − z D)², and the coder's penalty.

    D holds free atoms of unit length, or it is exp(m) · (W C + Λ). The gradient knows nothing of the constraints:
    each step is followed by a projection.
    """

    def __init__(
        self,
        coder: LinearCoder,
        dictionary: Dictionary,
        n_steps: int,
        rate: float,
        log_multiplier: float = 0.0,
        *,
        snapshot_steps: Sequence[int] = (),
    ) -> None:
        super().__init__(coder, dictionary, n_steps, snapshot_steps=snapshot_steps)
        self.log_multiplier = Learned(self.losses.new_full((1,), log_multiplier), rate)
        for part in self.modules():
            if isinstance(part, Learned):
                part.rate, part.betas, part.epsilon = rate, BETAS, EPSILON
        self._learned = list(coder.learned())
        self._gram = None
        if isinstance(dictionary, ArchetypalDictionary):
            channels = dictionary.mixture.centroids.T.contiguous()
            self._gram = linear(channels, channels)

    def step(self, x: Tensor, batch_size: int) -> None:
        multiplier, to_mean = self.log_multiplier.value.exp(), 2 / (batch_size * x.shape[1])
        atoms = self.atoms() if self._gram is None else multiplier * self.atoms()
        gradients = self.batch_gradients(x, atoms)
        slope, of_hull = gradients["atoms"], 0 * multiplier
        clipped = [slope, *(gradients[name] for name in self._learned)]
        if self._gram is not None:
            clipped.append(of_multiplier := _inner(slope, atoms))
            # W's gradient G Cᵀ is never held whole. Its squared length is that of G under CᵀC.
            of_hull = _inner(linear(slope.mul_(multiplier), self._gram), slope)
        length = to_mean * sum((_inner(gradient, gradient) for gradient in clipped), of_hull).sqrt()
        factor = to_mean * (LONGEST_GRADIENT / (length + 1e-6)).clamp(max=1)
        for gradient in clipped:
            gradient.mul_(factor)
        self.coder.step(gradients, now := pace(int(self.done), self.n_steps), batch_size)
        self.dictionary.step(slope, now)
        if self._gram is not None:
            self.log_multiplier.step(of_multiplier, now)
        self.record(gradients["squared_error"] / (batch_size * x.shape[1]))

    def export(self, sample: Tensor) -> dict[str, Tensor]:
        """exp(m) goes to the codes, so that the atoms are W C + Λ as in any `ArchetypalSAE`."""
        return super().export(sample) | {"code_scale": self.log_multiplier.value.exp().repeat(len(self.atoms()))}


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.flatten(), second.flatten())[None]
