"""What the plumbing costs: extraction beside the bare model."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import asae
from asae.activations import extraction
from asae.activations.backbone import Backbone
from asae.runtime.private import cpu_has_bfloat16
from benchmarks.harness import Row, isolated, seconds, verdict

CASES = [
    *([("facebook/dinov2-small", "bfloat16")] if cpu_has_bfloat16() else []),
    ("facebook/dinov2-small", "float32"),
    ("timm/resnet50.a1_in1k", "float32"),
]
IMAGES_A_BATCH, N_BATCHES, N_ROUNDS = 16, 3, 2


def _extraction_rates(folder: Path, name: str, precision: str) -> tuple[float, float]:
    """Images a second: hashed, decoded, run and written; and run alone. Loading the model counts in neither."""
    store, model = asae.ActivationStore(folder), Backbone(name, 224, device="cpu")
    model.choose_precision(precision, [])
    pixels = model.normalise(np.zeros((IMAGES_A_BATCH, 224, 224, 3), np.uint8))
    model.forward(pixels)
    count, whole, bare = IMAGES_A_BATCH * N_BATCHES, 0.0, 0.0
    for round_ in range(N_ROUNDS):
        with tempfile.TemporaryDirectory() as out:
            paths, settings = store.paths[round_::N_ROUNDS][:count], extraction._settings(model, "patch", "float16")
            job = extraction._Extraction(store.image_folder, paths, Path(out), model, settings, IMAGES_A_BATCH)
            whole += seconds(job.write_own_shards)
        bare += N_BATCHES * seconds(lambda: model.forward(pixels), N_BATCHES)
    return N_ROUNDS * count / whole, N_ROUNDS * count / bare


def extracting(folder: Path) -> Iterator[Row]:
    for name, precision in CASES:
        (whole, bare), megabytes = isolated(_extraction_rates, folder, name, precision)
        yield {
            "backbone": name,
            "precision": precision,
            "extraction, images/s": round(whole, 1),
            "bare model, images/s": round(bare, 1),
            "share": f"{whole / bare:.0%}",
            "target": verdict("90%", whole / bare >= 0.9),
            "MB": megabytes,
        }
