"""A model that places pictures and phrases in one space, such as SigLIP."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from asae.activations.hub import why_not_loaded
from asae.errors import InputError
from asae.runtime.devices import Device, pick_device, pick_dtype

SIGLIP = "google/siglip-base-patch16-224"
_BATCH = 32


class Judge:
    """Gives unit vectors, so that a product is the cosine between a picture and a phrase."""

    def __init__(self, name: str = SIGLIP, device: Device = "auto") -> None:
        import transformers

        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        self.device = pick_device(device)
        self.dtype = pick_dtype("auto", self.device)
        try:
            if reads_text := hasattr(transformers.AutoConfig.from_pretrained(name), "text_config"):
                model, loading = transformers.AutoModel.from_pretrained(name, dtype="float32", output_loading_info=True)
                self.processor = transformers.AutoProcessor.from_pretrained(name)
        except (OSError, ValueError, RuntimeError) as error:
            raise why_not_loaded(name, error, role="judge", examples=SIGLIP) from error
        if not reads_text or loading["missing_keys"] or not hasattr(model, "get_text_features"):
            raise InputError(f"The judge {name!r} is not a whole SigLIP or CLIP model, such as {SIGLIP}.")
        self.model = model.to(self.device).eval()

    def pictures(self, pictures: Sequence[Image.Image]) -> NDArray[np.float32]:
        return self._embed(self.model.get_image_features, "images", pictures)

    def phrases(self, phrases: Sequence[str]) -> NDArray[np.float32]:
        prompts = [f"a close-up photo of {phrase}" for phrase in phrases]
        # SigLIP reads its last position, and was trained with full padding.
        return self._embed(self.model.get_text_features, "text", prompts, padding="max_length", truncation=True)

    @torch.inference_mode()
    def _embed(self, tower: Callable[..., Any], kind: str, items: Sequence[Any], **options: Any) -> NDArray[np.float32]:
        parts = []
        for first in range(0, len(items), _BATCH):
            inputs = self.processor(**{kind: items[first : first + _BATCH]}, return_tensors="pt", **options)
            with torch.autocast(self.device.type, self.dtype, enabled=self.dtype != torch.float32):
                parts.append(tower(**inputs.to(self.device)).pooler_output.float().cpu())
        return torch.nn.functional.normalize(torch.cat(parts), dim=1).numpy()
