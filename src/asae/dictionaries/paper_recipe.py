"""A TopK SAE trained as the authors' library trains it: by autograd, with one Adam rate and clipped gradients."""

from collections.abc import Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asae.dictionaries.adam import Learned
from asae.dictionaries.mixtures import mixing_tensors, rectify
from asae.dictionaries.trainer import Loop, pace
from asae.runtime import distributed
from asae.runtime.kernels import SparseRows, top_columns

# The library leaves the optimiser to its caller, so these are torch's defaults for Adam and for the norms.
RATE, BETAS, EPSILON, NORM_EPSILON = 1e-3, (0.9, 0.999), 1e-8, 1e-5
LONGEST_GRADIENT = 1.0
Weights = Mapping[str, Tensor]


def start(n_atoms: int, width: int, norm: str | None, seed: int) -> dict[str, Tensor]:
    """A random encoder, drawn as torch draws a linear layer, and random free atoms."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape: int) -> Tensor:
        return torch.empty(shape).uniform_(-(width**-0.5), width**-0.5, generator=generator)

    weights = {"encoder": uniform(n_atoms, width), "bias": uniform(n_atoms), "atoms": uniform(n_atoms, width)}
    return weights | ({"gain": torch.ones(n_atoms), "shift": torch.zeros(n_atoms)} if norm else {})


def in_hull(weights: Weights, n_centroids: int, log_multiplier: float) -> dict[str, Tensor]:
    """The same encoder, with atom i at centroid i in place of the free atoms."""
    encoder = {name: tensor for name, tensor in weights.items() if name != "atoms"}
    hull = {"mixing": torch.eye(len(weights["atoms"]), n_centroids), "relaxation": torch.zeros_like(weights["atoms"])}
    return encoder | hull | {"log_multiplier": torch.tensor(float(log_multiplier))}


class PaperTrainer(Loop):
    """Minimises the mean of (x − z D)², where z = TopK(ReLU(norm(x Eᵀ + b))).

    D holds free atoms of unit length, or with `centroids` it is exp(m) · (W C + Λ). The gradient knows nothing of
    the constraints: each step is followed by a projection.
    """

    running: Tensor  # a batch norm's mean and variance

    def __init__(
        self,
        weights: Weights,
        top_k: int,
        n_steps: int,
        rate: float,
        *,
        norm: str | None = None,
        centroids: Tensor | None = None,
        delta: float = 0.0,
        dtype: torch.dtype = torch.float32,
        snapshot_steps: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.top_k, self.rate, self.norm, self.dtype = top_k, rate, norm, dtype
        self.centroids, self.delta = centroids, delta
        self.learned = {name: Learned(tensor, BETAS, EPSILON) for name, tensor in weights.items()}
        self._checkpointed = nn.ModuleDict(self.learned)
        self.register_buffer(
            "running", torch.stack([fill(weights["bias"]) for fill in (torch.zeros_like, torch.ones_like)])
        )
        self.project()
        self.begin(n_steps, snapshot_steps)

    def weights(self) -> dict[str, Tensor]:
        return {name: part.value for name, part in self.learned.items()}

    def dictionary(self, weights: Weights, dtype: torch.dtype = torch.float32) -> Tensor:
        if self.centroids is None:
            return weights["atoms"]
        mixed = weights["mixing"].to(dtype) @ self.centroids.to(dtype)
        return (mixed + weights["relaxation"]) * weights["log_multiplier"].exp()

    def atoms(self) -> Tensor:
        return self.dictionary(self.weights())

    def codes(self, weights: Weights, x: Tensor) -> Tensor:
        scores = F.linear(x.to(self.dtype), weights["encoder"].to(self.dtype)) + weights["bias"]
        if self.norm == "batch":
            scores = F.batch_norm(scores, self.running[0], self.running[1], weights["gain"], weights["shift"], True)
        if self.norm == "layer":
            scores = F.layer_norm(scores, scores.shape[1:], weights["gain"], weights["shift"])
        kept = top_columns(scores.detach(), self.top_k)
        return torch.zeros_like(scores).scatter(1, kept, scores.gather(1, kept).relu())

    def project(self) -> None:
        weights = self.weights()
        if self.centroids is None:
            F.normalize(weights["atoms"], out=weights["atoms"])
        else:
            rectify(weights["mixing"])
            lengths = weights["relaxation"].norm(dim=1, keepdim=True)
            weights["relaxation"] *= (self.delta / lengths.clamp(min=1e-30)).clamp(max=1)

    def step(self, x: Tensor, batch_size: int) -> None:
        with torch.enable_grad():
            weights = {name: tensor.detach().requires_grad_() for name, tensor in self.weights().items()}
            rebuilt = self.codes(weights, x).to(self.dtype) @ self.dictionary(weights, self.dtype).to(self.dtype)
            loss = (x - rebuilt).square().sum() / (batch_size * x.shape[1])
            gradients = torch.autograd.grad(loss, list(weights.values()))
        distributed.sum_across_ranks(loss := loss.detach(), *gradients)
        length = torch.stack([gradient.norm() for gradient in gradients]).norm()
        clipping = (LONGEST_GRADIENT / (length + 1e-6)).clamp(max=1)
        for part, gradient in zip(self.learned.values(), gradients, strict=True):
            part.step(gradient.mul_(clipping), self.rate * pace(int(self.done), self.n_steps))
        self.project()
        self.record(loss)

    def export(self) -> dict[str, Tensor]:
        """exp(m) goes to the codes, so that the atoms are W C + Λ as in any `ArchetypalSAE`."""
        weights = self.weights()
        encoder, bias = weights["encoder"], weights["bias"]
        if self.norm == "batch":  # with its statistics fixed, it is linear
            gain = weights["gain"] / (self.running[1] + NORM_EPSILON).sqrt()
            encoder, bias = encoder * gain[:, None], (bias - self.running[0]) * gain + weights["shift"]
        tensors = {
            "encoder_weight": encoder,
            "encoder_bias": bias,
            "loss_curve": self.losses,
            "snapshots": self.snapshots,
        }
        if self.norm == "layer":
            tensors["layer_norm"] = torch.stack([weights["gain"], weights["shift"]])
        if self.centroids is None:
            return tensors | {"components": weights["atoms"], "code_scale": torch.ones_like(bias)}
        mixing, relaxation = weights["mixing"], weights["relaxation"]
        tensors |= mixing_tensors(SparseRows.from_mask(mixing, mixing > 0), self.centroids) | {"relaxation": relaxation}
        code_scale = weights["log_multiplier"].exp().repeat(len(bias))
        return tensors | {"components": mixing @ self.centroids + relaxation, "code_scale": code_scale}
