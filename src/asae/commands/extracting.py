"""`asae extract`, and extraction for the commands that take a model and images."""

from pathlib import Path
from typing import Any

from asae.activations import extraction
from asae.activations.store import MANIFEST, ActivationStore
from asae.commands.report import say
from asae.dictionaries.estimator import DictionaryEstimator
from asae.errors import InputError


def extract(images: Path, out: Path, **options: Any) -> None:
    store = extraction.extract(images, out=out, **options)
    say(f"Wrote {store!r} to {out}. Unreadable pictures skipped: {len(store.skipped)}.")


def store_for(model: DictionaryEstimator, images: Path, out: Path, device: str, **labels: Any) -> ActivationStore:
    """`images` if it is a store, and else those images extracted to `out` as the model's own were."""
    if (images / MANIFEST).exists():
        return ActivationStore(images, **labels)
    origin = model.origin_ or {}
    if "crop" not in origin or origin.get("own_network"):
        raise InputError("This model names no backbone and size to extract with. Give a store in place of the images.")
    settings: dict[str, Any] = {key: origin[key] for key in ("layer", "tokens", "channels") if key in origin}
    # A deep picture must be as bright as it would have been for the fit.
    levels = set((origin.get("white_levels") or {}).values())
    settings |= {"image_size": origin["crop"]["size"], "white_level": levels.pop() if len(levels) == 1 else None}
    settings |= labels | {"out": out, "device": device, "overwrite": True}
    return extraction.extract(images, origin["backbone"], **settings)
