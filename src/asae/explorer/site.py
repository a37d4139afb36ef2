"""Write the explorer: a page, its data as a script (browsers refuse `fetch` from disk) and thumbnails."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asae.activations.store import ActivationStore
from asae.dictionaries.estimator import DictionaryEstimator
from asae.explorer.content import describe
from asae.runtime.files import atomic_file, check_folder, claim_folder, write_bytes
from asae.runtime.progress import progress

KIND = "concept explorer"
THUMBNAIL_PIXELS = 192
_ASSETS = ("explorer.css", "explorer.js", "index.html")


def write_explorer(
    models: Sequence[DictionaryEstimator], store: ActivationStore, out: Path, scores: NDArray[np.float64] | None = None
) -> Path:
    """Returns the page to open. `scores` are `reproducibility` on some tokens; by default the atoms alone count."""
    check_folder(out, KIND)
    models[0].check_same_features(store.width, store.origin)
    store.picture(0)  # missing images should fail now, and not after the survey
    content = describe(models, store, scores)

    claim_folder(out, KIND)
    (out / "images").mkdir(exist_ok=True)
    for image in progress(content["names"], "thumbnails"):
        thumbnail = store.picture(image).resize((THUMBNAIL_PIXELS, THUMBNAIL_PIXELS))
        with atomic_file(out / "images" / f"{image}.jpg") as file:
            thumbnail.save(file, "JPEG", quality=72)
    for earlier in (out / "images").glob("*.jpg"):
        if earlier.stem.isdecimal() and int(earlier.stem) not in content["names"]:
            earlier.unlink()
    data = json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")
    write_bytes(out / "data.js", f"const DATA = {data};\n".encode())
    for name in _ASSETS:
        write_bytes(out / name, Path(__file__).with_name(name).read_bytes())
    return out / "index.html"
