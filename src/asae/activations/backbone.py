"""A vision model as a function from pictures to patch and CLS tokens."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor, nn

from asae.activations.head import Head, find_head
from asae.activations.layers import (
    count_calls,
    final_layer,
    layer_layout,
    layer_output,
    nearest_working_layer,
    weights_used,
)
from asae.activations.layout import Layout, NoGridError, NotFiniteError
from asae.activations.loaders import load_network, wrong_size
from asae.activations.modules import describe_module, module_name
from asae.errors import InputError
from asae.runtime import limits
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.devices import Device, pick_device, pick_dtype, precision_name
from asae.runtime.tensor_files import tensors_digest

# Relative error of the tokens up to which precision="auto" accepts bfloat16.
BFLOAT16_TOLERANCE = 0.04
DEFAULT_SIZE = 224
Pixels = NDArray[Any]  # 8 bits a channel, or what the user's own transform gave


class Features(NamedTuple):
    patches: Tensor  # (images, rows, columns, d)
    cls: Tensor | None  # (images, d)

    def pooled(self) -> Tensor:
        """One vector an image: the mean patch token."""
        return self.patches.float().mean(dim=(1, 2))

    def tokens(self, kind: str) -> Tensor:
        """(images, tokens, d) of the kind "patch", "cls" or "pooled"."""
        if kind == "patch":
            return self.patches.flatten(1, 2)
        return (self.cls if kind == "cls" and self.cls is not None else self.pooled())[:, None]


class Backbone:
    @ordinary_arithmetic
    def __init__(
        self,
        name: str | nn.Module,
        image_size: int | None,
        layer: int | str | None = None,
        device: Device = "auto",
        *,
        shape_only: bool = False,
        transform: Callable[..., Any] | None = None,
    ) -> None:
        if image_size is not None and (type(image_size) is not int or image_size < 1):
            raise InputError(f"image_size={image_size!r} must be a positive whole number of pixels.")
        if image_size is not None and image_size > limits.IMAGE_SIZE:
            raise InputError(f"image_size={image_size} is past the limit of {limits.IMAGE_SIZE} pixels.")
        self.device = pick_device(device)
        self.dtype = torch.float32
        self.is_own = isinstance(name, nn.Module)
        if isinstance(name, nn.Module):
            self.name, self.network = module_name(name), describe_module(name, image_size, transform)
        elif transform is None:
            self.name, self.network = name, load_network(name, image_size or DEFAULT_SIZE, shape_only=shape_only)
        else:
            raise InputError(f"transform= goes with an nn.Module. backbone {name!r} brings its own preprocessing.")
        self.crop = self.network.crop
        self.check_image_size(self.crop.size)
        self.layer = self._layer_name(layer)
        self.network.model.eval().requires_grad_(False).to(self.device)
        self._mean, self._std = (
            255 * torch.tensor(values, dtype=torch.float32, device=self.device).view(1, -1, 1, 1)
            for values in (self.network.pixel_mean, self.network.pixel_std)
        )
        self.layout = self._find_layout()
        noise = np.random.default_rng(0).integers(0, 256, (self.crop.size, self.crop.size, 3), dtype=np.uint8)
        self._probe = [self.prepare(Image.fromarray(noise)) if self.network.transform else noise]
        self._probed_output = self.forward(self.normalise(self._probe))
        self._probed = self.features_of(self._probed_output)
        self.grid = list(self._probed.patches.shape[1:3])
        self.width = self._probed.patches.shape[-1]
        self.has_cls = self._probed.cls is not None

    def _find_layout(self) -> Layout:
        try:
            return layer_layout(self.network, self.layer, self.device)
        except NoGridError as error:
            raise InputError(self._why_no_grid(error)) from None
        except (RuntimeError, AssertionError, TypeError, AttributeError, ValueError) as error:
            raise self._why_no_output(error) from error

    def _why_no_grid(self, error: NoGridError) -> str:
        part = "The final layer" if self.layer is None else f"layer={self.layer!r}"
        cause = f"{part} of {self.name} {error}."
        if isinstance(error, NotFiniteError) and (missing := self.network.missing):
            cause = (
                f"{part} of {self.name} needs weights that the checkpoint lacks, and would run on random ones. "
                f"{len(missing)} are missing, such as {missing[0]}."
            )
        nearest = nearest_working_layer(self.network, self.layer, self.device)
        return f"{cause} The nearest that works is layer={nearest!r}." if nearest else cause

    def _why_no_output(self, error: Exception) -> InputError:
        first = next((module for module in self.network.model.modules() if isinstance(module, nn.Conv2d)), None)
        if first is not None and first.in_channels != 3 and "channel" in str(error):
            return InputError(f"backbone {self.name!r} takes {first.in_channels}-channel pictures. Ours are RGB.")
        is_about_size = isinstance(error, RuntimeError | AssertionError | ValueError)
        if is_about_size and self.crop.size != self.network.native_size and "memory" not in str(error):
            return wrong_size(self.name, self.crop.size, self.network.native_size, error)
        return InputError(f"backbone {self.name!r} gives no features for a picture alone. Reason: {error}")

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
        """Identifies the checkpoint, whatever the image size."""
        return self.network.saved_digest or self._running_digest()

    def _running_digest(self) -> str:
        state = self.network.model.state_dict()
        return tensors_digest({name: state[name] for name in state.keys() - self.network.missing})

    @ordinary_arithmetic
    def identity(self) -> dict[str, Any]:
        """What a store or a model records, for `same_weights` to know this backbone by."""
        identity: dict[str, Any] = {"backbone": self.name, "weights": self.weights_digest()[:16]}
        if self.network.saved_digest and (resized := self._running_digest()[:16]) != identity["weights"]:
            identity["resized_weights"] = resized
        pixels = self.normalise(self._probe)
        used = weights_used(self.network.model, lambda: layer_output(self.network, self.layer, pixels))
        if used:
            identity["layer_weights"] = tensors_digest({f"{index:06d}": w for index, w in enumerate(used)})[:16]
        if self.is_own:
            identity["own_network"] = True
        if self.network.transform:
            identity["transform"] = self.network.transform.digest
        return identity | ({"lacks_weights": True} if self.network.missing else {})

    @ordinary_arithmetic
    def arrangement(self) -> dict[str, Any]:
        """Where the patches lie in the layer's output, for `steer`."""
        axes, first = self.layout.axes, self.layout.first
        count = self._probed_output.shape[axes[1]] if len(axes) == 3 else self.layout.side**2
        pixels = self.normalise(self._probe)
        module = self.layer or final_layer(self.network, pixels)
        running = {"module": module, "calls": module and count_calls(self.network, module, pixels)}
        return {"axes": list(axes), "before": first, "after": count - first - self.layout.side**2} | running

    def colours(self) -> list[list[float]]:
        network = self.network
        return [list(values) for values in (network.pixel_mean, network.pixel_std, network.channel_order)]

    def prepare(self, image: Image.Image) -> Pixels:
        """One picture as `__call__` takes it."""
        return np.asarray((self.network.transform or self.crop)(image))

    def normalise(self, images: Pixels | Sequence[Pixels]) -> Tensor:
        pixels = np.stack(list(images))
        if tuple(self.network.channel_order) != (0, 1, 2):
            pixels = pixels.take(self.network.channel_order, axis=-1)
        batch = torch.from_numpy(pixels).to(self.device).permute(0, 3, 1, 2)
        return batch if self.network.transform else (batch - self._mean).div_(self._std)

    @ordinary_arithmetic
    @torch.inference_mode()
    def forward(self, pixels: Tensor) -> Tensor:
        """The model alone, on normalised pixels."""
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.dtype == torch.bfloat16):
            return layer_output(self.network, self.layer, pixels)

    def __call__(self, images: Pixels | Sequence[Pixels]) -> Features:
        """Tokens of cropped (size, size, 3) images. Register tokens are dropped."""
        return self.features_of(self.forward(self.normalise(images)))

    def features_of(self, output: Tensor) -> Features:
        return Features(
            self.layout.patches(output), self.layout.leading_token(output) if self.network.has_cls else None
        )

    @ordinary_arithmetic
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
