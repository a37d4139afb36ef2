"""A vision model as a function from pictures to patch and CLS tokens."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asae.activations.head import Head, find_head
from asae.activations.loaders import load_network
from asae.errors import InputError
from asae.runtime.devices import pick_device, pick_dtype, precision_name
from asae.runtime.tensor_files import tensors_digest

# Relative error of the tokens up to which precision="auto" accepts bfloat16.
BFLOAT16_TOLERANCE = 0.04
Pixels = NDArray[np.uint8]


class Features(NamedTuple):
    patches: Tensor  # (images, rows, columns, d)
    cls: Tensor | None  # (images, d)

    def pooled(self) -> Tensor:
        """One vector an image: the mean patch token."""
        return self.patches.float().mean(dim=(1, 2))


class _LayerReached(Exception):
    """Ends a forward pass at the layer of interest."""


class Backbone:
    def __init__(self, name: str, image_size: int, layer: int | str | None = None, device: str = "auto") -> None:
        if isinstance(image_size, bool) or not isinstance(image_size, int) or image_size < 1:
            raise InputError(f"image_size={image_size!r} must be a positive whole number of pixels.")
        self.name = name
        self.device = pick_device(device)
        self.dtype = torch.float32
        self.network = load_network(name, image_size)
        self.crop = self.network.crop
        self.check_image_size(image_size)
        self.layer = self._layer_name(layer)
        self.network.model.eval().requires_grad_(False).to(self.device)
        self._mean, self._std = (
            255 * torch.tensor(values, dtype=torch.float32, device=self.device).view(1, -1, 1, 1)
            for values in (self.network.pixel_mean, self.network.pixel_std)
        )
        self._probe = np.random.default_rng(0).integers(0, 256, (1, image_size, image_size, 3), dtype=np.uint8)
        try:
            self._probed = self(self._probe)
        except (RuntimeError, AssertionError, TypeError, AttributeError) as error:
            raise InputError(
                f"backbone {name!r} cannot take images of image_size={image_size}. "
                f"Use the size that it was trained at. Reason: {error}"
            ) from error
        self.grid = list(self._probed.patches.shape[1:3])
        self.width = self._probed.patches.shape[-1]
        self.has_cls = self._probed.cls is not None

    def check_image_size(self, image_size: int) -> None:
        patch = self.network.patch_size
        if patch and image_size % patch:
            below = max(image_size // patch, 1) * patch
            raise InputError(
                f"image_size={image_size} is not a multiple of {self.name}'s patch size, {patch}. "
                f"Use {below} or {below + patch}."
            )

    def _layer_name(self, layer: int | str | None) -> str | None:
        blocks = self.network.blocks
        if isinstance(layer, int) and -len(blocks) <= layer < len(blocks):
            return blocks[layer]
        if layer is None or (isinstance(layer, str) and layer in dict(self.network.model.named_modules())):
            return layer
        raise InputError(
            f"layer={layer!r} is not in {self.name}. Give a block from 0 to {len(blocks) - 1}, "
            f"or a module's name such as {', '.join(blocks[-2:])}."
        )

    def weights_digest(self) -> str:
        return tensors_digest(self.network.model.state_dict())

    def normalise(self, images: Pixels | Sequence[Pixels]) -> Tensor:
        batch = torch.from_numpy(np.stack(list(images))).to(self.device).permute(0, 3, 1, 2)
        return (batch - self._mean).div_(self._std)

    @torch.inference_mode()
    def forward(self, pixels: Tensor) -> Tensor:
        """The model alone, on normalised pixels."""
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.dtype == torch.bfloat16):
            return self.network.features(pixels) if self.layer is None else self._inner_output(pixels, self.layer)

    def _inner_output(self, pixels: Tensor, layer: str) -> Tensor:
        def stop(_module: Any, _inputs: Any, output: Any) -> None:
            raise _LayerReached(output if isinstance(output, Tensor) else output[0])

        with self.network.model.get_submodule(layer).register_forward_hook(stop):
            try:
                self.network.features(pixels)
            except _LayerReached as reached:
                return reached.args[0]
        raise InputError(f"layer={layer!r} does not run when {self.name} computes its features.")

    def __call__(self, images: Pixels | Sequence[Pixels]) -> Features:
        """Tokens of cropped (size, size, 3) images. Register tokens are dropped."""
        output = self.forward(self.normalise(images))
        if output.ndim == 4:
            return Features(output if self.network.channels_last else output.permute(0, 2, 3, 1), None)
        if output.ndim != 3:
            raise InputError(f"layer={self.layer!r} of {self.name} gives no grid of tokens. Choose a block.")
        side = math.isqrt(output.shape[1])
        if self.network.patch_size:
            side = min(side, self.crop.size // self.network.patch_size)
        n_prefix = output.shape[1] - side**2
        patches = output[:, n_prefix:].unflatten(1, (side, side))
        return Features(patches, output[:, 0] if n_prefix and self.network.has_cls else None)

    @torch.inference_mode()
    def head(self) -> Head | None:
        if self.network.logits is None:
            return None
        inputs = {"mean": self._probed.pooled()}
        if self._probed.cls is not None:
            inputs["cls"] = self._probed.cls
        return find_head(self.network.model, inputs, self.network.logits(self.normalise(self._probe)))

    def choose_precision(self, precision: str, sample: Sequence[Pixels]) -> None:
        """Set the working type. "auto" takes bfloat16 if it is fast here and barely moves `sample`'s tokens."""
        self.dtype = pick_dtype(precision, self.device)
        if self.dtype == torch.bfloat16 and precision_name(precision) == "auto":
            rough = self(sample).patches.float()
            self.dtype = torch.float32
            exact = self(sample).patches
            if torch.linalg.norm(rough - exact) <= BFLOAT16_TOLERANCE * torch.linalg.norm(exact):
                self.dtype = torch.bfloat16
