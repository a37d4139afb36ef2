"""Write the explorer: a page, its data as a script (browsers refuse `fetch` from disk) and thumbnails."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from asae.activations.store import ActivationStore
from asae.dictionaries.estimator import DictionaryEstimator
from asae.explorer.content import Scores, describe, describe_images
from asae.runtime.files import atomic_file, check_folder, claim_folder, write_bytes
from asae.runtime.outputs import replacing
from asae.runtime.progress import progress

KIND = "concept explorer"
THUMBNAIL_PIXELS = 192
_ASSETS = ("explorer.css", "concepts.js", "pane.js", "list.js", "map.js", "explorer.js", "index.html")
_FILES = ("data.js", *_ASSETS, "images/[0-9]*.js", "images/[0-9]*.jpg")


def _as_script(value: Any) -> str:
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def write_explorer(
    models: Sequence[DictionaryEstimator], store: ActivationStore, out: Path, scores: Scores | None = None
) -> Path:
    """Returns the page to open.

    `scores` are `reproducibility` on some tokens, with or without `details`. By default the atoms alone count.
    """
    check_folder(out, KIND)
    models[0].check_same_features(store.width, store.origin)
    store.picture(0)  # missing images should fail now, and not after the survey
    content = describe(models, store, scores)

    claim_folder(out, KIND)
    with replacing(out, _FILES) as new:
        (new / "images").mkdir()
        described = describe_images(models[0], store, content)
        for image, found in zip(progress(content["names"], "thumbnails"), described, strict=True):
            # A file for each image, which the page loads when that image is opened.
            write_bytes(new / "images" / f"{image}.js", f"showImage({_as_script(found)});\n".encode())
            thumbnail = store.picture(image).resize((THUMBNAIL_PIXELS, THUMBNAIL_PIXELS))
            with atomic_file(new / "images" / f"{image}.jpg") as file:
                thumbnail.save(file, "JPEG", quality=72)
        write_bytes(new / "data.js", f"const DATA = {_as_script(content)};\n".encode())
        for name in _ASSETS:
            write_bytes(new / name, Path(__file__).with_name(name).read_bytes())
    return out / "index.html"
