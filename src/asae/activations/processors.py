"""What a transformers image processor does to a picture, measured and not read off its settings."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from asae.activations.hub import pinned_folder
from asae.errors import InputError
from asae.images.decode import Crop, UnreadableImageError
from asae.runtime.files import digest

# Mean difference, in grey levels, up to which our own resizing stands in for the processor's.
TOLERANCE = 1.0
_LONGEST_ASPECT = 16


class Colours(NamedTuple):
    """The model's channel i is (picture[order[i]] / 255 − mean[i]) / std[i]."""

    mean: tuple[float, ...]
    std: tuple[float, ...]
    order: tuple[int, ...] = (0, 1, 2)

    def undo(self, values: NDArray[np.floating]) -> NDArray[np.float64]:
        return (255 * (values * self.std + self.mean))[..., np.argsort(self.order)]


@dataclass(frozen=True)
class ProcessorCrop(Crop):
    """The square that the processor itself makes, for one whose geometry no `Crop` matches."""

    processor: Any = field(default=None, compare=False, repr=False)
    colours: Colours = field(default=Colours((0, 0, 0), (1, 1, 1)), compare=False, repr=False)
    sizes: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def digest(self) -> str:
        return digest(self.processor.to_json_string())

    def __call__(self, image: Image.Image) -> Image.Image:
        # Cropping and padding processors would blow a panorama up, only to throw it away or shrink it to a line.
        if _setting(self.processor, "size", "shortest_edge") or getattr(self.processor, "do_pad", False):
            image = _centre(image, _LONGEST_ASPECT * min(image.size))
        try:
            values = self.colours.undo(_processed(self.processor, image, **self.sizes))
        except (ValueError, RuntimeError) as error:
            raise UnreadableImageError(f"refused by the model's image processor ({error})") from None
        made = Image.fromarray(np.rint(values).clip(0, 255).astype(np.uint8))
        return made.resize((self.size, self.size), Image.Resampling.BICUBIC)


def load_preprocessing(name: str, image_size: int) -> tuple[Crop, Colours]:
    """A backbone's geometry, scaled to `image_size`, and its colours."""
    import transformers

    try:
        processor = transformers.AutoImageProcessor.from_pretrained(pinned_folder(name) or name)
    except (OSError, ValueError) as error:
        raise InputError(
            f"backbone {name!r} has no image processor (preprocessor_config.json), so the pixels that it expects are "
            f"unknown. If it is a vision model, save its processor beside it. Reason: {str(error).splitlines()[0]}"
        ) from error
    colours = _measure_colours(processor, name)
    textures = [_texture(size) for size in ((300, 300), (401, 283), (190, 253))]
    made = [colours.undo(_processed(processor, texture)) for texture in textures]
    native = min(made[0].shape[:2])
    # An output that follows the picture's shape gives no fixed grid, so the central square has to do.
    has_fixed_shape = len({values.shape for values in made}) == 1
    ours = _declared_crop(processor, native)
    if not has_fixed_shape or all(_agree(ours(t), values) for t, values in zip(textures, made, strict=True)):
        return _declared_crop(processor, image_size), colours
    sizes = {
        key: {edge: round(length * image_size / native) for edge, length in dict(given).items() if length}
        for key in ("size", "crop_size")
        if (given := getattr(processor, key, None))
    }
    return ProcessorCrop(image_size, image_size, True, ours.resample, False, processor, colours, sizes), colours


def _processed(processor: Any, image: Image.Image, **sizes: Any) -> NDArray[np.float32]:
    values = processor(image, return_tensors="pt", **sizes)["pixel_values"][0]
    if values.ndim != 3 or len(values) != 3:
        raise InputError(
            f"{type(processor).__name__} turns a picture into an array of shape {tuple(values.shape)}. "
            "Only models that take one RGB picture are supported."
        )
    return values.permute(1, 2, 0).float().numpy()


def _measure_colours(processor: Any, name: str) -> Colours:
    def answer(*colour: int) -> NDArray[np.float64]:
        values = _processed(processor, Image.new("RGB", (64, 64), colour))
        return values[len(values) // 2, values.shape[1] // 2].astype(np.float64)

    black = answer(0, 0, 0)
    gains = np.stack([answer(255, 0, 0), answer(0, 255, 0), answer(0, 0, 255)], axis=1) - black[:, None]
    with np.errstate(all="ignore"):
        std = 1 / gains.sum(axis=1)
        order = tuple(np.abs(gains).argmax(axis=1).tolist())
        measured = Colours(tuple((-black * std).tolist()), tuple(std.tolist()), order)
        if not np.allclose(measured.undo(answer(40, 200, 110)), (40, 200, 110), atol=TOLERANCE):
            raise InputError(
                f"backbone {name!r} has an image processor that does more to colours than scale, shift and reorder "
                "them, which is not supported."
            )
    # The declared numbers are exact, where they are the whole truth.
    mean, std = (getattr(processor, key, ()) for key in ("image_mean", "image_std"))
    if np.shape(mean) == np.shape(std) == (3,) and np.allclose([mean, std], measured[:2], atol=1e-5):
        return Colours(tuple(mean), tuple(std), order)
    return measured


def _declared_crop(processor: Any, image_size: int) -> Crop:
    shortest = _setting(processor, "size", "shortest_edge")
    resize, squash = image_size, shortest is None
    if getattr(processor, "crop_pct", None) and shortest:
        # ConvNeXt's processor crops below 384 pixels and squashes from there on.
        squash = shortest >= 384
        resize = image_size if squash else int(image_size / processor.crop_pct)
    elif getattr(processor, "do_center_crop", False) and (kept := _setting(processor, "crop_size", "height")):
        resize = image_size * (shortest or _setting(processor, "size", "height") or kept) // kept
    resample = getattr(processor, "resample", None)
    return Crop(image_size, max(resize, image_size), squash, int(resample) if isinstance(resample, int) else 3)


def _setting(processor: Any, name: str, key: str) -> int | None:
    return sizes.get(key) if (sizes := getattr(processor, name, None)) else None


def _texture(size: tuple[int, int]) -> Image.Image:
    """Fine enough that a shift of one pixel, or another filter, shows."""
    noise = np.random.default_rng(0).integers(0, 256, (60, 60, 3), dtype=np.uint8)
    return Image.fromarray(noise).resize(size, Image.Resampling.BILINEAR)


def _agree(ours: Image.Image, theirs: NDArray[np.float64]) -> bool:
    pixels = np.asarray(ours)
    return pixels.shape == theirs.shape and bool(np.abs(pixels - theirs).mean() < TOLERANCE)


def _centre(image: Image.Image, longest: int) -> Image.Image:
    left, top = (max(side - longest, 0) // 2 for side in image.size)
    return image.crop((left, top, image.width - left, image.height - top))
