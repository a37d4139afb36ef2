"""Run every benchmark in turn, and write benchmarks/results.md."""

import os
import shutil
from importlib.metadata import version
from pathlib import Path

import pandas as pd

import asae
from asae.figures.tables import markdown
from asae.runtime.machine import describe_hardware
from benchmarks import quality, scale, steps, throughput
from benchmarks.harness import isolated

ROOT = Path(__file__).parents[1]
WORK = ROOT / "data/bench"
N_WIDE_IMAGES = 250


def prepare_stores(images: Path) -> list[Path]:
    """DINOv2-small's tokens, and ViT-B's of the first few images."""
    few, options = WORK / "few-images", {"precision": "float32", "overwrite": True}
    shutil.rmtree(few, ignore_errors=True)
    narrow = asae.extract(images, "facebook/dinov2-small", out=WORK / "narrow", image_size=140, **options)
    few.mkdir()
    for index, path in enumerate(narrow.paths[:: max(len(narrow) // N_WIDE_IMAGES, 1)][:N_WIDE_IMAGES]):
        (few / f"{index}.jpg").symlink_to(images.absolute() / path)
    return [narrow.folder, asae.extract(few, "google/vit-base-patch16-224", out=WORK / "wide", **options).folder]


def main() -> None:
    named = os.environ.get("IMAGES")
    store, wide = isolated(prepare_stores, Path(named or ROOT / "data/open-photos")).value
    source = "the images named" if named else "the open photographs"
    sections = {
        "Training step": steps.measure([store, wide]),
        **quality.time_to_r2(store),
        "K-Means at equal inertia": quality.clustering(store),
        "Extraction": throughput.extracting(store),
        "Ten times the tokens": scale.tenfold(store),
        "32,000 atoms or centroids": scale.large_dictionaries(),
    }
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "overcomplete", "faiss-cpu"))
    page = (
        f"# Benchmark results\n\nWritten by `make bench` in one run on {describe_hardware()}, with {versions}. "
        f"Real tokens are DINOv2-small's and ViT-B's, of {source}. "
        "[docs/contributing.md](../docs/contributing.md#benchmarks) has the method.\n"
    )
    for title, rows in sections.items():
        section = f"\n## {title}\n\n{markdown(pd.DataFrame(rows, dtype=object))}"
        print(section, flush=True)
        page += section
    (ROOT / "benchmarks" / "results.md").write_text(page)


if __name__ == "__main__":
    main()
