"""Load timm and transformers models behind one description."""

import inspect
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor, nn

from asae.errors import InputError
from asae.images.decode import Crop


@dataclass
class Network:
    model: nn.Module
    features: Callable[[Tensor], Tensor]
    logits: Callable[[Tensor], Tensor] | None
    crop: Crop
    pixel_mean: Sequence[float]
    pixel_std: Sequence[float]
    patch_size: int | None
    has_cls: bool
    channels_last: bool
    blocks: list[str]  # module names that an integer `layer` counts through


def load_network(name: str, image_size: int) -> Network:
    """Load by hub name, by timm name, or from a folder that either library saved."""
    folder = Path(name)
    try:
        if (folder / "config.json").is_file():
            if "model_type" in json.loads((folder / "config.json").read_bytes()):
                return _from_transformers(name, image_size)
            return _from_timm(f"local-dir:{name}", image_size)
        if folder.is_absolute() or name.startswith("."):
            raise InputError(f"backbone {name!r} is not a model folder: it has no config.json.")
        if name.startswith(("timm/", "hf-hub:")) or "/" not in name:
            return _from_timm(name.removeprefix("timm/"), image_size)
        return _from_transformers(name, image_size)
    except InputError:
        raise
    except Exception as error:  # the two libraries and the hub client raise a dozen kinds
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"Could not load backbone {name!r}: the name is unknown, it is not a vision model, or the Hugging "
            f"Face hub is unreachable. Check the spelling (such as facebook/dinov2-small or "
            f"timm/resnet18.a1_in1k) and the connection, or give a local model folder. Reason: {reason}"
        ) from error


def _from_timm(name: str, image_size: int) -> Network:
    import timm

    try:
        model = timm.create_model(name, pretrained=True, img_size=image_size)
    except TypeError:  # CNNs take any size and no such argument
        model = timm.create_model(name, pretrained=True)
    config = timm.data.resolve_model_data_config(model)
    crop = Crop(
        size=image_size,
        resize=max(image_size, int(image_size / config["crop_pct"])),
        squash=config["crop_mode"] == "squash",
        resample=int(Image.Resampling[config["interpolation"].upper()]),
        round_offset=True,
    )
    patch_size = getattr(getattr(model, "patch_embed", None), "patch_size", None)
    stages = getattr(model, "feature_info", [])
    return Network(
        model=model,
        features=model.forward_features,
        logits=model if model.num_classes else None,
        crop=crop,
        pixel_mean=config["mean"],
        pixel_std=config["std"],
        patch_size=_first(patch_size),
        has_cls=getattr(model, "cls_token", None) is not None,
        channels_last=getattr(model, "output_fmt", None) == "NHWC",
        blocks=[stage["module"] for stage in getattr(stages, "info", stages)],
    )


def _from_transformers(name: str, image_size: int) -> Network:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    config = transformers.AutoConfig.from_pretrained(name)
    # Asking for a classifier that the checkpoint lacks would give a head of random weights.
    has_head = any("ForImageClassification" in kind for kind in config.architectures or [])
    loader = transformers.AutoModelForImageClassification if has_head else transformers.AutoModel
    model = loader.from_pretrained(name, dtype="float32")
    model = model if has_head else getattr(model, "vision_model", model)
    body = getattr(model, "vision_model", model.base_model if has_head else model)
    resizes = "interpolate_pos_encoding" in inspect.signature(body.forward).parameters
    options = {"interpolate_pos_encoding": True} if resizes else {}

    processor = transformers.AutoImageProcessor.from_pretrained(name)
    normalises = getattr(processor, "do_normalize", True)
    lists = {path: module for path, module in model.named_modules() if isinstance(module, nn.ModuleList)}
    outermost = min(lists, key=lambda path: path.count("."), default=None)
    return Network(
        model=model,
        features=lambda pixels: body(pixel_values=pixels, **options).last_hidden_state,
        logits=(lambda pixels: model(pixel_values=pixels, **options).logits) if has_head else None,
        crop=_processor_crop(processor, image_size),
        pixel_mean=processor.image_mean if normalises else (0, 0, 0),
        pixel_std=processor.image_std if normalises else (1, 1, 1),
        patch_size=_first(getattr(getattr(config, "vision_config", config), "patch_size", None)),
        has_cls=any(key.endswith(("cls_token", "class_embedding")) for key, _ in model.named_parameters()),
        channels_last=False,
        blocks=[f"{outermost}.{index}" for index in range(len(lists[outermost]))] if outermost else [],
    )


def _processor_crop(processor: Any, image_size: int) -> Crop:
    """The processor's own geometry, scaled to `image_size`."""
    shortest = processor.size.get("shortest_edge")
    resize, squash = image_size, shortest is None
    if getattr(processor, "crop_pct", None) and shortest:
        # ConvNeXt's processor crops below 384 pixels and squashes from there on.
        squash = shortest >= 384
        resize = image_size if squash else int(image_size / processor.crop_pct)
    elif getattr(processor, "do_center_crop", False):
        resize = image_size * (shortest or processor.size["height"]) // processor.crop_size["height"]
    return Crop(image_size, max(resize, image_size), squash, int(processor.resample))


def _first(size: int | Sequence[int] | None) -> int | None:
    return size[0] if isinstance(size, Sequence) else size
