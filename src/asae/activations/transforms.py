"""A user's own transform, known by what it does to pictures and not by how it is written."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from asae.errors import InputError
from asae.images.decode import Crop, UnreadableImageError
from asae.runtime.tensor_files import tensors_digest

_PROBE_SIZES = ((401, 283), (190, 253), (640, 640))
_DRAWS = 24  # enough to catch an augmentation that acts one time in five
_LINED_UP = 0.9  # correlation of our crop with the transform's output
log = logging.getLogger("asae")


class Transform:
    """Wraps a function from a PIL picture to a (channels, size, size) tensor, or a transformers image processor."""

    def __init__(self, function: Callable[[Image.Image], Any]) -> None:
        self.function = function
        probes = [_probe(size, grey=index == 0) for index, size in enumerate(_PROBE_SIZES)]
        try:
            with torch.random.fork_rng(devices=[]):
                made = [self._apply(probe) for probe in probes]
                repeats = all(np.array_equal(self._apply(probes[1]), made[1]) for _ in range(_DRAWS))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"transform= failed on an RGB PIL picture: {error!r}") from error
        if not repeats:
            raise InputError("transform= changes a picture at random. Give the one for evaluation, not for training.")
        self.size, _, self.channels = self.shape = made[0].shape
        if {values.shape for values in made} != {(self.size, self.size, self.channels)}:
            sizes = ", ".join(f"{values.shape[1]} × {values.shape[0]}" for values in made)
            raise InputError(f"transform= must give one square size, and gave {sizes}. End it with a crop or a resize.")
        self.digest = tensors_digest({str(index): torch.tensor(values) for index, values in enumerate(made)})[:16]
        self.crop = _matching_crop(probes[0], made[0].mean(axis=2))

    def __call__(self, image: Image.Image) -> NDArray[np.float32]:
        """(size, size, channels), ready for the network."""
        if (values := self._apply(image)).shape != self.shape:
            raise UnreadableImageError(f"the transform gave it shape {values.shape}, not {self.shape}")
        return values

    def _apply(self, image: Image.Image) -> NDArray[np.float32]:
        made = self.function(image)
        made = made["pixel_values"][0] if isinstance(made, Mapping) and "pixel_values" in made else made
        if not isinstance(made, torch.Tensor | np.ndarray) or made.ndim != 3 or len(made) not in (1, 3):
            found = f"shape {tuple(made.shape)}" if hasattr(made, "shape") else f"a {type(made).__name__}"
            raise InputError(f"transform= must give a (channels, size, size) tensor of 1 or 3 channels, not {found}.")
        return torch.as_tensor(made).detach().float().permute(1, 2, 0).cpu().numpy()


def _probe(size: tuple[int, int], *, grey: bool) -> Image.Image:
    noise = np.random.default_rng(0).integers(0, 256, (12, 12) if grey else (60, 60, 3), dtype=np.uint8)
    return Image.fromarray(noise).resize(size, Image.Resampling.BILINEAR).convert("RGB")


def _matching_crop(probe: Image.Image, made: NDArray[np.float32]) -> Crop:
    """The resizing and central crop nearest to the transform's, for showing what the network saw."""
    size, grey = len(made), probe.convert("L")

    def likeness(crop: Crop) -> float:
        with np.errstate(all="ignore"):
            correlation = np.corrcoef(np.asarray(crop(grey)).ravel(), made.astype(np.float64).ravel())[0, 1]
        return float(np.nan_to_num(abs(correlation)))

    sides = range(size, 2 * size + 1)
    crops = [
        Crop(size, side, squash, int(Image.Resampling.BILINEAR), True) for squash in (False, True) for side in sides
    ]
    if likeness(best := max(crops, key=likeness)) < _LINED_UP:
        log.warning("transform= does more than resize and cut the centre, so heat maps may not line up with pictures.")
    return best
