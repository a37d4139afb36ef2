"""Run every benchmark in turn, and write benchmarks/results.md."""

import os
from importlib.metadata import version
from pathlib import Path

import pandas as pd

import asae
from asae.figures.tables import markdown
from asae.images.demo import write_demo_images
from asae.runtime.machine import describe_hardware
from benchmarks import quality, scale, steps, throughput
from benchmarks.harness import isolated

ROOT = Path(__file__).parents[1]


def prepare_store() -> tuple[Path, str]:
    """DINOv2-small tokens of IMAGES, else of the photos profile if it has run, else of demo images."""
    photos, out = ROOT / "data/photos/activations/dinov2-small", ROOT / "data/bench/store"
    if not os.environ.get("IMAGES") and photos.exists():
        return photos, "the photos profile's images"
    images = Path(os.environ.get("IMAGES") or ROOT / "data/bench/images")
    if not os.environ.get("IMAGES"):
        write_demo_images(images, 400, seed=0)
    asae.extract(images, "facebook/dinov2-small", out=out, overwrite=True)
    return out, "the images named" if os.environ.get("IMAGES") else "demo images"


def main() -> None:
    store, source = isolated(prepare_store).value
    sections = {
        **quality.time_to_r2(store),
        "Training step": steps.measure(),
        "K-Means at equal inertia": quality.clustering(store),
        "Extraction": throughput.extracting(store),
        "Reading shuffled batches": throughput.reading(store),
        "Ten times the tokens": scale.tenfold(store),
        "32,000 atoms or centroids": scale.large_dictionaries(),
    }
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "overcomplete", "faiss-cpu"))
    page = (
        f"# Benchmark results\n\nWritten by `make bench` in one run on {describe_hardware()}, with {versions}. "
        f"Real tokens are DINOv2-small's, of {source}. [docs/performance.md](../docs/performance.md) has the method.\n"
    )
    for title, rows in sections.items():
        section = f"\n## {title}\n\n{markdown(pd.DataFrame(rows, dtype=object))}"
        print(section, flush=True)
        page += section
    (ROOT / "benchmarks" / "results.md").write_text(page)


if __name__ == "__main__":
    main()
