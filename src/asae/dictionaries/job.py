"""One call to `fit`: its data, sizes and seeds, and the steps before training, each computed once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asae.activations.tokens import Standardised
from asae.centroids.anchors import find_anchors
from asae.centroids.kmeans import Clusters, assign, kmeans
from asae.runtime.code_identity import code_up_to
from asae.runtime.files import digest
from asae.runtime.tensor_files import Checkpoint, tensors_digest


@dataclass
class Job:
    data: Standardised
    dtype: torch.dtype
    seed: int
    n_atoms: int = 0
    l0: int = 0
    n_centroids: int = 0
    given_centroids: Tensor | None = None
    folder: Path | None = None
    verbose: bool = False
    n_steps: int = 0
    batch_size: int = 0
    snapshot_steps: Sequence[int] = ()

    def seed_for(self, purpose: str) -> int:
        """Each kind of draw has its own stream, and `random_state` drives them all."""
        return int(np.random.SeedSequence([self.seed, *purpose.encode()]).generate_state(1)[0])

    def checkpoint(self, step: str, *settings: Any) -> Checkpoint:
        """A step's saved state. It is shared only by jobs with the same data, seed, code and `settings`."""
        if self.folder is None:
            return Checkpoint()
        data = self.data.tokens.fingerprint, self.data.tokens.is_by_image, self.data.kind, self.data.device.type
        key = digest(data, self.seed, str(self.dtype), code_up_to("dictionaries"), settings)
        return Checkpoint(self.folder, step, key)

    def given_digest(self) -> str | None:
        return None if self.given_centroids is None else tensors_digest({"centroids": self.given_centroids})

    @cached_property
    def sample(self) -> Tensor:
        """The tokens that set a coder's scale and thresholds."""
        return self.data.sample(2048, self.seed_for("sample"))

    @cached_property
    def centroids(self) -> Tensor:
        if self.given_centroids is not None:
            return self.given_centroids
        checkpoint = self.checkpoint("kmeans", self.n_centroids)
        with checkpoint.alone():
            seed = self.seed_for("kmeans")
            return kmeans(self.data, self.n_centroids, seed, self.dtype, checkpoint, self.verbose).centres

    @cached_property
    def centroids_digest(self) -> str:
        return tensors_digest({"centroids": self.centroids})

    @cached_property
    def clusters(self) -> Clusters:
        """The centroids with the number of tokens nearest each, counted alike for given centroids and ours."""
        checkpoint = self.checkpoint("counts", self.centroids_digest)
        limit, seed = 128 * len(self.centroids), self.seed_for("counts")
        counts = checkpoint.result(lambda: assign(self.data, self.centroids, self.dtype, limit, seed).counts)
        return Clusters(self.centroids, counts.to(self.data.device))

    @cached_property
    def anchors(self) -> Tensor:
        checkpoint = self.checkpoint("anchors", self.n_atoms, self.centroids_digest)
        clusters, seed = self.clusters, self.seed_for("anchors")
        anchors = checkpoint.result(
            lambda: find_anchors(self.data, clusters, self.n_atoms, seed, self.dtype, self.verbose)
        )
        return anchors.to(self.data.device)
