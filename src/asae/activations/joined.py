"""Two sets of tokens, read as one."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from asae.activations.moments import Moments
from asae.activations.tokens import Indices, Tokens
from asae.runtime.files import digest


class Joined(Tokens):
    """The rows of `first`, and then those of `second`, which the same model made."""

    def __init__(self, first: Tokens, second: Tokens) -> None:
        self.first, self.second, self.origin = first, second, first.origin
        self.n_tokens, self.width = first.n_tokens + second.n_tokens, first.width
        self.is_by_image = first.is_by_image

    def take(self, indices: Indices) -> Tensor:
        rows, is_first = np.empty((len(indices), self.width), np.float32), indices < self.first.n_tokens
        rows[is_first] = self.first.take(indices[is_first]).numpy()
        rows[~is_first] = self.second.take(indices[~is_first] - self.first.n_tokens).numpy()
        return torch.from_numpy(rows)

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.first.fingerprint, self.second.fingerprint)

    @cached_property
    def moments(self) -> Moments:
        return self.first.moments + self.second.moments
