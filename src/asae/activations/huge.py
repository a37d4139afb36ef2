"""A few huge tokens, as large ViTs and language models have, would set the standardisation and the loss."""

import warnings
from functools import cached_property

import torch
from torch import Tensor

from asae.activations.tokens import Indices, Standardised, Tokens
from asae.runtime.files import digest

# A token is huge when it lies FACTOR times as far from the median token as the share USUAL of them do.
FACTOR, USUAL = 4, 0.9
HARMFUL_SHARE = 0.25  # of the variance
_SAMPLE = 4096


class HugeTokensWarning(UserWarning):
    pass


class Shrunk(Tokens):
    """The same tokens, with each huge one drawn in toward the median token until it is of the usual size."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.n_tokens, self.width, self.origin = tokens.n_tokens, tokens.width, tokens.origin
        self.is_by_image = tokens.is_by_image
        # The seed is fixed, so that every run on these tokens gets the same standardisation.
        data = Standardised(tokens, torch.device("cpu"))
        sample, self._scale = data.sample(_SAMPLE, seed=0), torch.from_numpy(data.scale)
        middle = sample.median(dim=0).values
        self._middle = middle * self._scale + torch.from_numpy(data.mean)
        distances = (sample - middle).norm(dim=1)
        self._usual = float(distances.quantile(USUAL)) or torch.inf
        huge = distances > FACTOR * self._usual
        self.share_of_tokens = float(huge.float().mean())
        # Taken from what the others leave unexplained, which also finds tokens too rare for the sample.
        total = float((tokens.moments.squares / data.scale.astype(float) ** 2).sum()) / self.n_tokens
        others = float(sample[~huge].var(dim=0, correction=0).sum()) * (1 - self.share_of_tokens)
        self.share_of_variance = 1 - others / total if total else 0.0

    def take(self, indices: Indices) -> Tensor:
        rows = self.tokens.take(indices)
        distances = ((rows - self._middle) / self._scale).norm(dim=1)
        huge = distances > FACTOR * self._usual
        rows[huge] = self._middle + (rows[huge] - self._middle) * (self._usual / distances[huge, None])
        return rows

    def prefetch(self, indices: Indices) -> None:
        self.tokens.prefetch(indices)

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.tokens.fingerprint, "shrunk", FACTOR, USUAL)


def huge_tokens_notice(tokens: Tokens) -> str | None:
    """What to tell the user, if huge tokens would do harm."""
    if (found := Shrunk(tokens)).share_of_variance <= HARMFUL_SHARE:
        return None
    how_many = f"About {found.share_of_tokens:.1%}" if found.share_of_tokens >= 0.001 else "Under 0.1%"
    return (
        f"{how_many} of the tokens are huge, and hold {found.share_of_variance:.0%} of the variance. "
        "They will dominate the fit and flatter R²."
    )


def treated(tokens: Tokens, policy: str) -> Tokens:
    """What a fit sees under each `huge_tokens`. Tokens with no huge ones among them stay as they are."""
    if policy == "warn" and (notice := huge_tokens_notice(tokens)):
        advice = "To fit the ordinary tokens, set huge_tokens='shrink' (--huge-tokens shrink)."
        warnings.warn(f"{notice} {advice}", HugeTokensWarning, stacklevel=2)
    if policy == "shrink" and ((shrunk := Shrunk(tokens)).share_of_tokens or shrunk.share_of_variance > HARMFUL_SHARE):
        return shrunk
    return tokens
