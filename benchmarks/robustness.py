"""Training on awkward activations, and the default's time. `python -m benchmarks.robustness` writes robustness.md."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import asae
from asae.activations.huge import HugeTokensWarning
from asae.dictionaries import coders
from asae.figures.tables import markdown
from asae.images.folder import split_images
from asae.runtime.machine import describe_hardware
from benchmarks.corpora import RESNET, Folders
from benchmarks.harness import Row, seconds, verdict

KINDS = (asae.SAE, asae.ArchetypalSAE)


def dead_atoms(folders: Folders) -> Iterator[Row]:
    """ResNet-18's `layer1` on the first 100 ImageNet photographs: top-8, 2,000 steps, two seeds."""
    tokens = folders.store("imagenet", RESNET, 224, "layer1").store.subset(range(100))
    for kind in KINDS:
        for revival, rate in (("off", 0.0), ("on", coders.REVIVAL_RATE)):
            with mock.patch.object(coders, "REVIVAL_RATE", rate):
                runs = [kind(top_k=8, max_steps=2000, random_state=seed).fit(tokens) for seed in (0, 1)]
            scores = pd.DataFrame(run.summarise(tokens) for run in runs).mean()
            yield {
                "model": kind.__name__,
                "revival": revival,
                "R² on these tokens": f"{scores['r2']:.3f}",
                "stability": f"{asae.reproducibility(runs).mean():.3f}",
                "dead": f"{scores['dead_codes']:.1%}",
                "target": verdict("2%", scores["dead_codes"] < 0.02) if rate else "",
            }


def huge_tokens(folders: Folders) -> Iterator[Row]:
    """DINOv2 on the ImageNet sample, 1% of tokens times 50: 512 atoms, 1,000 steps, R² of ordinary held-out ones."""
    store = folders.store("imagenet").store
    clean, held_out = (np.concatenate(list(store.subset(side).chunks())) for side in split_images(len(store), 0.1, 0))
    spoilt = clean * np.where(np.random.default_rng(0).random((len(clean), 1)) < 0.01, 50, 1).astype(np.float32)
    for kind in KINDS:
        fits = []
        for name, X, policy in (("clean", clean, "warn"), ("huge", spoilt, "warn"), ("huge", spoilt, "shrink")):
            with warnings.catch_warnings(record=True, action="always") as said:
                model = kind(512, max_steps=1000, huge_tokens=policy, random_state=0).fit(X)
            rebuilt, scale = model.inverse_transform(model.transform(held_out)), clean.std(axis=0)
            fits.append(asae.metrics.r2(held_out / scale, rebuilt / scale))
            yield {
                "model": kind.__name__,
                "tokens": name,
                "huge_tokens": policy,
                "warned": "yes" if any(one.category is HugeTokensWarning for one in said) else "no",
                "R²": f"{fits[-1]:.3f}",
                "target": verdict("within 0.02", fits[0] - fits[-1] <= 0.02) if policy == "shrink" else "",
            }


def default_fit(folders: Folders) -> Iterator[Row]:
    """`ArchetypalSAE()` on 500,000 tokens, K-Means included: DINOv2 on Caltech, as an array."""
    X, model = folders.store("caltech").take(np.arange(500_000)).numpy(), asae.ArchetypalSAE(random_state=0)
    taken = seconds(lambda: model.fit(X))
    sizes = {"atoms": len(model.components_), "centroids": len(model.centroids_), "steps": len(model.loss_curve_)}
    yield sizes | {"seconds": round(taken), "target": verdict("300 s", taken < 300)}


def main() -> None:
    folders = Folders.from_command_line()
    page = f"# Robustness\n\nWritten by `make bench-robustness` in one run on {describe_hardware()}.\n"
    for title, measure in (("The default fit", default_fit), ("Dead atoms", dead_atoms), ("Huge tokens", huge_tokens)):
        page += f"\n## {title}\n\n{measure.__doc__}\n\n{markdown(pd.DataFrame(measure(folders)))}"
    Path(__file__).with_suffix(".md").write_text(page)


if __name__ == "__main__":
    main()
