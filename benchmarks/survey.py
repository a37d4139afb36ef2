"""A survey at ten times the images. Writes benchmarks/survey.md."""

import tempfile
from pathlib import Path

import pandas as pd

import asae
from asae.figures.tables import markdown
from asae.images.demo import write_demo_images
from asae.runtime.machine import describe_hardware
from benchmarks.harness import isolated, seconds, verdict

N_IMAGES = (1_000, 10_000)
N_CONCEPTS = 4_096


def _prepare(folder: Path) -> None:
    write_demo_images(folder / "images", max(N_IMAGES), seed=0)
    store = asae.extract(
        folder / "images", "timm/resnet18.a1_in1k", layer="layer3", image_size=128, out=folder / "store"
    )
    asae.SAE(N_CONCEPTS, top_k=32, max_steps=300, random_state=0).fit(store).save(folder / "model")


def _survey_seconds(folder: Path, count: int) -> float:
    model, images = asae.load(folder / "model"), asae.ActivationStore(folder / "store").subset(range(count))

    def audit() -> None:
        survey = asae.survey(model, images)
        survey.top_images(survey.contrast(survey.labels.iloc[0]).index[0], 12)

    return seconds(audit)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        isolated(_prepare, Path(scratch))
        small, large = (isolated(_survey_seconds, Path(scratch), count) for count in N_IMAGES)
    rows = [
        {
            "images": f"{count:,}",
            "seconds": round(run.value, 1),
            "MB": run.megabytes,
            "tables, MB": 8 * count * N_CONCEPTS // 10**6,
        }
        for count, run in zip(N_IMAGES, (small, large), strict=True)
    ]
    time, memory = large.value / small.value, large.megabytes / small.megabytes
    page = (
        f"# A survey at ten times the images\n\nWritten by `make bench-survey` on {describe_hardware()}.\n\n"
        f"A TopK SAE with {N_CONCEPTS:,} concepts surveys demo pictures, at 128 pixels in ResNet-18's `layer3`.\n"
        "The time includes one class's contrast and one concept's top images. *MB* is peak private memory beyond\n"
        "the imports. It leaves out the store and the survey's *tables*, which lie in mapped files.\n\n"
        f"{markdown(pd.DataFrame(rows, dtype=object))}\n"
        f"Time grows {time:.1f}× and memory {memory:.2f}× ({verdict('under 1.5×', memory < 1.5)}).\n"
    )
    print(page)
    Path(__file__).with_suffix(".md").write_text(page)


if __name__ == "__main__":
    main()
