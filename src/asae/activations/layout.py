"""Which axes of a layer's output are pictures, space and channels: found by experiment, never from the shape alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from asae.errors import InputError

# How well the tokens that respond to each half of the picture must line up with that half of the grid.
MIN_AGREEMENT = 0.5
# A less usual reading must beat the usual one by this much.
_CLEARLY_BETTER = 0.05
_MAX_DRAWS = 4


class NoGridError(InputError):
    """A layer gives no grid of patch tokens. The message completes "It …"."""


class NotFiniteError(NoGridError):
    pass


class Layout(NamedTuple):
    axes: tuple[int, ...]  # those of (pictures, rows, columns, channels), or of (pictures, tokens, channels)
    side: int
    first: int = 0  # tokens before the patches

    def patches(self, output: Tensor) -> Tensor:
        """(pictures, rows, columns, channels)"""
        ordered = output.permute(self.axes)
        if ordered.ndim == 4:
            return ordered
        return ordered[:, self.first : self.first + self.side**2].unflatten(1, (self.side, self.side))

    def leading_token(self, output: Tensor) -> Tensor | None:
        return output.permute(self.axes)[:, 0] if self.first else None


def readings(shape: Sequence[int], batch_axis: int = 0, likely_side: int | None = None) -> Iterator[Layout]:
    """Every square grid that an output of this shape could hold, the usual ones first."""
    others = [axis for axis in range(len(shape)) if axis != batch_axis]
    if len(others) == 3:
        for rows, columns, channels in sorted(permutations(others), key=lambda axes: (axes[0] > axes[1], axes[2])):
            if shape[rows] == shape[columns]:
                yield Layout((batch_axis, rows, columns, channels), shape[rows])
    elif len(others) == 2:
        for tokens, channels in permutations(others):
            count = shape[tokens]
            sides = range(math.isqrt(count), math.isqrt((count - 1) // 2), -1)
            for side in dict.fromkeys([likely_side or 0, *sides]):
                extra = count - side**2
                # A few tokens picked from among as many others would follow the picture by chance.
                if side > 1 and extra >= 0 and (side > 3 or extra <= 1 or side == likely_side):
                    for first in dict.fromkeys([extra, min(extra, 1), 0]):
                        yield Layout((batch_axis, tokens, channels), side, first)


def probe_pictures(size: int, seed: int) -> Tensor:
    """A random picture in the normalised range, then copies with the top, bottom, left and right half redrawn."""
    generator = torch.Generator().manual_seed(seed)
    coarse, fine = (torch.randn(2, 3, side, side, generator=generator) for side in (12, size))
    picture, other = F.interpolate(coarse, (size, size)) + 0.5 * fine
    top = (torch.arange(size) < size // 2)[:, None]
    return torch.stack([picture, *(torch.where(half, other, picture) for half in (top, ~top, top.T, ~top.T))])


def find_layout(
    run: Callable[[Tensor], Tensor],
    size: int,
    likely_side: int | None = None,
    may_be_one_patch: bool = False,
    is_final: bool = False,
) -> Layout:
    """The reading of `run`'s output under which tokens respond to the part of the picture where they lie."""
    pictures = probe_pictures(size, 0)
    alone, output = run(pictures[:1]), run(pictures)
    batch_axis = _batch_axis(alone, output)
    shape = " × ".join(str(length) for axis, length in enumerate(output.shape) if axis != batch_axis)
    if output.ndim == 3 and output.shape[:2] == (len(pictures), 1):
        if may_be_one_patch:
            return Layout((0, 1, 2), 1)
        raise NoGridError("gives one token for the whole picture, such as CLS, and no patches")
    layouts = list(readings(output.shape, batch_axis, likely_side))
    if not layouts:
        raise NoGridError(f"gives {shape} values a picture, which hold no square grid of tokens")
    if layouts[0].side == 1:
        return layouts[0]

    responses = dict.fromkeys(layouts, torch.zeros(()))
    for draw in range(_MAX_DRAWS):
        output = run(probe_pictures(size, draw)) if draw else output
        responses = {layout: total + _responses(layout.patches(output)) for layout, total in responses.items()}
        scores = {layout: _agreement(total) for layout, total in responses.items()}
        best = max(scores.values())
        # A few tokens can agree by chance, so small grids get every draw.
        chosen = next(layout for layout in layouts if scores[layout] >= best - _CLEARLY_BETTER)
        if best >= MIN_AGREEMENT and (chosen.side > 4 or draw == _MAX_DRAWS - 1):
            return chosen
    # Every cell of a tiny map, or of a deep network's last, may see the whole picture. Both libraries give such a
    # map with its rows first, so a shape that leaves only one reading and that one's mirror settles it.
    if output.ndim == 4 and len(layouts) == 2 and (is_final or layouts[0].side <= 3):
        return layouts[0]
    raise NoGridError(f"gives {shape} values a picture, and no reading of them as a grid follows the picture")


def _batch_axis(alone: Tensor, together: Tensor) -> int:
    changed = [axis for axis, (a, b) in enumerate(zip(alone.shape, together.shape, strict=False)) if a != b]
    if not changed:
        raise NoGridError("gives one output however many pictures it is shown")
    if alone.ndim != together.ndim or len(changed) > 1 or alone.shape[changed[0]] != 1:
        raise NoGridError(f"folds windows or heads into the batch axis: one picture gives shape {tuple(alone.shape)}")
    if not together.isfinite().all():
        raise NotFiniteError("gives NaN or infinity")
    gap = torch.linalg.norm((together.narrow(changed[0], 0, 1) - alone).double().flatten())
    if gap > 0.02 * torch.linalg.norm(alone.double().flatten()):
        raise NoGridError("gives different tokens for the same picture: it draws at random, or mixes a batch")
    return changed[0]


def _responses(patches: Tensor) -> Tensor:
    """(half, rows, columns): how far each token moves when that half is redrawn, beyond what all tokens share."""
    changes = patches[1:] - patches[0]
    return torch.linalg.vector_norm(changes - changes.mean(dim=(1, 2), keepdim=True), dim=-1, dtype=torch.float64)


def _agreement(responses: Tensor) -> float:
    """The weaker of two correlations: of a token's row with its lean to the bottom, and its column with the right."""
    top, bottom, left, right = responses
    places = (torch.arange(len(top)) - (len(top) - 1) / 2).double().sign().expand(len(top), -1)
    correlations = []
    for before, after, expected in ((top, bottom, places.T), (left, right, places)):
        lean = ((after - before) / (after + before)).nan_to_num()
        correlations.append(float(torch.corrcoef(torch.stack([lean.flatten(), expected.flatten()]))[0, 1].nan_to_num()))
    return min(correlations)
