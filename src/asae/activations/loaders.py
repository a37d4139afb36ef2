"""Load timm and transformers models behind one description."""

import inspect
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from asae.activations.hub import pinned_folder, why_not_loaded
from asae.activations.processors import load_preprocessing
from asae.activations.transforms import Transform
from asae.errors import InputError
from asae.images.decode import Crop
from asae.runtime.tensor_files import tensors_digest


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
    channels_last: bool  # as the library declares it, for the final features
    blocks: list[str]  # module names that an integer `layer` counts through
    channel_order: Sequence[int] = (0, 1, 2)
    native_size: int | None = None
    missing: list[str] = field(default_factory=list)  # weights that the checkpoint lacks; they hold NaN
    saved_digest: str | None = None  # of the weights as saved, if they were resized for this image size
    transform: Transform | None = None  # the user's own, which then stands for the crop and the colours
    class_names: Callable[[], list[str]] = list


def load_network(name: str, image_size: int, *, shape_only: bool = False) -> Network:
    """Load by hub name, with or without `@revision`, by timm name, or from a folder that either library saved.

    `shape_only` spares the download of a timm model's weights, for callers that want its sizes and speed.
    """
    try:
        source = pinned_folder(name) or name
        if ((folder := Path(source)) / "config.json").is_file():
            if _is_of_timm(folder / "config.json"):
                return _from_timm(f"local-dir:{source}", image_size)
            return _from_transformers(source, image_size)
        if folder.is_absolute() or name.startswith("."):
            raise InputError(f"backbone {name!r} is not a model folder: it has no config.json.")
        if name.startswith(("timm/", "hf-hub:", "hf_hub:")) or "/" not in name:
            own = name.removeprefix("timm/").replace("hf_hub:", "hf-hub:")
            return _from_timm(own, image_size, pretrained=not shape_only)
        from huggingface_hub import hf_hub_download

        if _is_of_timm(Path(hf_hub_download(name, "config.json"))):
            return _from_timm(f"hf-hub:{name}", image_size, pretrained=not shape_only)
        return _from_transformers(name, image_size)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the two libraries and the hub client raise a dozen kinds
        raise why_not_loaded(name, error) from error


def _is_of_timm(config: Path) -> bool:
    return "model_type" not in json.loads(config.read_bytes())


def _from_timm(name: str, image_size: int, pretrained: bool = True) -> Network:
    import timm

    create = partial(timm.create_model, name, pretrained=pretrained)
    if name.startswith("local-dir:") and (file := Path(name.removeprefix("local-dir:"), "model.safetensors")).is_file():
        # timm reads a folder with torch.load, which only recent torch can do for safetensors.
        create = partial(create, pretrained_cfg_overlay={"source": "", "file": str(file), "custom_load": False})
    return _at_size(create, name, image_size)


def _from_timm_wrapper(model: Any, config: Any, name: str, image_size: int) -> Network:
    """A timm model that transformers saved. timm builds it again, so that it can be resized."""
    import timm

    source = {"state_dict": model.state_dict(), "num_classes": model.num_classes, "custom_load": False}
    own = config.pretrained_cfg | source | {"label_names": [config.id2label[i] for i in range(model.num_classes)]}
    arguments = (config.model_args or {}) | {"pretrained_cfg": own, "num_classes": model.num_classes}
    return _at_size(partial(timm.create_model, config.architecture, pretrained=True, **arguments), name, image_size)


def _at_size(create: Callable[..., nn.Module], name: str, image_size: int) -> Network:
    model, saved_digest = create(), None
    native_size = timm_size(model)
    if _built_for(model) != image_size:
        try:
            resized = create(img_size=image_size)
            model, saved_digest = resized, tensors_digest(model.state_dict())
        except TypeError:  # CNNs take any size and no such argument
            pass
        except (RuntimeError, AssertionError, ValueError) as error:
            raise wrong_size(name.removeprefix("local-dir:"), image_size, native_size, error) from error
    return replace(describe_timm(model, name, image_size), native_size=native_size, saved_digest=saved_digest)


def _built_for(model: Any) -> int | None:
    return _first(getattr(getattr(model, "patch_embed", None), "img_size", None))


def timm_size(model: Any) -> int:
    import timm

    return _built_for(model) or timm.data.resolve_model_data_config(model)["input_size"][-1]


def describe_timm(model: Any, name: str, image_size: int, crop: Crop | None = None) -> Network:
    import timm

    config = timm.data.resolve_model_data_config(model)
    if crop is None and config["crop_mode"] not in ("center", "squash"):
        raise InputError(f"backbone {name!r} pads its pictures (crop_mode={config['crop_mode']!r}): not supported.")
    crop = crop or Crop(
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
        native_size=timm_size(model),
        class_names=partial(_timm_class_names, model),
    )


def _timm_class_names(model: Any) -> list[str]:
    import timm

    if names := model.pretrained_cfg.get("label_names"):
        return list(names)
    subset = timm.data.infer_imagenet_subset(model)
    return timm.data.ImageNetInfo(subset).label_descriptions() if subset else []


def wrong_size(name: str, image_size: int, native_size: int | None, error: Exception) -> InputError:
    return InputError(
        f"backbone {name!r} cannot take images of image_size={image_size}. Use the size that it was trained at"
        f"{f', {native_size}' if native_size else ''}. Reason: {' '.join(str(error).split())[:300]}"
    )


def _from_transformers(name: str, image_size: int) -> Network:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    config = transformers.AutoConfig.from_pretrained(name)
    vision = getattr(config, "vision_config", config)
    if masks := hasattr(vision, "mask_ratio"):
        vision.mask_ratio = 0.0
    # Asking for a classifier that the checkpoint lacks would give a head of random weights.
    has_head = any("ForImageClassification" in kind for kind in config.architectures or [])
    loader = transformers.AutoModelForImageClassification if has_head else transformers.AutoModel
    whole, loading = loader.from_pretrained(name, config=config, dtype="float32", output_loading_info=True)
    if config.model_type == "timm_wrapper":
        if lacking := loading["missing_keys"]:
            raise InputError(f"The checkpoint of backbone {name!r} lacks weights, such as {min(lacking)}.")
        return _from_timm_wrapper(whole.timm_model, config, name, image_size)
    model = whole if has_head else getattr(whole, "vision_model", whole)
    body = getattr(model, "vision_model", model.base_model if has_head else model)
    takes, patch_size = inspect.signature(body.forward).parameters, _first(getattr(vision, "patch_size", None))

    def inputs(pixels: Tensor) -> dict[str, Any]:
        given: dict[str, Any] = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in takes else {}
        if masks and "noise" in takes and patch_size:
            # A masked autoencoder sorts its patches by this noise, even when it keeps them all.
            given["noise"] = torch.arange((image_size // patch_size) ** 2).to(pixels).expand(len(pixels), -1)
        return given | {"pixel_values": pixels}

    crop, colours = load_preprocessing(name, image_size)
    return Network(
        model=model,
        features=lambda pixels: body(**inputs(pixels)).last_hidden_state,
        logits=(lambda pixels: model(**inputs(pixels)).logits) if has_head else None,
        crop=crop,
        pixel_mean=colours.mean,
        pixel_std=colours.std,
        patch_size=patch_size,
        has_cls=has_cls_token(model),
        channels_last=False,
        blocks=outermost_blocks(model),
        channel_order=colours.order,
        native_size=_first(getattr(vision, "image_size", None)),
        missing=_blank_out(whole, loading["missing_keys"], model),
        class_names=lambda: [config.id2label[index] for index in sorted(config.id2label)],
    )


def has_cls_token(model: nn.Module) -> bool:
    return any(key.endswith(("cls_token", "class_token", "class_embedding")) for key, _ in model.named_parameters())


def outermost_blocks(model: nn.Module) -> list[str]:
    lists = {path: module for path, module in model.named_modules() if isinstance(module, nn.ModuleList)}
    outermost = min(lists, key=lambda path: path.count("."), default=None)
    return [f"{outermost}.{index}" for index in range(len(lists[outermost]))] if outermost else []


def _blank_out(whole: nn.Module, keys: Sequence[str], part: nn.Module) -> list[str]:
    """Fill absent weights with NaN, which shows in whatever uses them. Returns the names of those in `part`."""
    state = whole.state_dict()
    blanked = {state[key].fill_(torch.nan).data_ptr() for key in keys if state[key].is_floating_point()}
    return [key for key, tensor in part.state_dict().items() if tensor.data_ptr() in blanked]


def _first(size: int | Sequence[int] | None) -> int | None:
    return size[0] if isinstance(size, Sequence) else size
