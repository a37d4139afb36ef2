"""The search behind the defaults of `recipe="paper"`. Writes benchmarks/paper_settings.md."""

import warnings
from itertools import product
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import asae
from asae.activations.store import StoreSubset
from asae.figures.tables import markdown
from asae.images.folder import split_images
from benchmarks.corpora import Folders

SIZES = {"n_components": 768, "top_k": 76, "max_steps": 1000, "batch_size": 256}
N_CENTROIDS = 1024
ACTIVATIONS, NORMS, RATES, MULTIPLIERS = (
    ("topk", "relu", "jumprelu"),
    ("none", "layer"),
    (1e-3, 3e-3, 1e-2, 3e-2),
    (0, -3, -6),
)


def score(train: StoreSubset, validation: StoreSubset, settings: dict[str, Any]) -> dict[str, Any]:
    hull = {"n_centroids": N_CENTROIDS} if "log_multiplier" in settings else {}
    model = (asae.ArchetypalSAE if hull else asae.SAE)(**SIZES, **settings, **hull, recipe="paper", random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        scores = model.set_params(precision="float32").fit(train).summarise(validation)
    sae = f"{'RA-SAE' if hull else 'free'}, {settings['activation']}"
    return settings | {"SAE": sae, "cell": f"{scores['r2']:.3f} ({scores['l0']:.0f})"}


def main() -> None:
    images = Folders.from_command_line().store("imagenet")
    images = images.subset(split_images(len(images), 0.1, seed=0)[0])
    train, validation = map(images.subset, split_images(len(images), 0.1, seed=1))
    names = ("activation", "encoder_norm", "learning_rate", "log_multiplier")
    grid = [*product(ACTIVATIONS, NORMS, RATES), *product(ACTIVATIONS, NORMS, RATES, MULTIPLIERS)]
    jobs = (joblib.delayed(score)(train, validation, dict(zip(names, case, strict=False))) for case in grid)
    rows = pd.DataFrame(joblib.Parallel(-1)(jobs)).fillna({"log_multiplier": 0})
    table = rows.pivot(index=list(names[1:]), columns="SAE", values="cell").fillna("").reset_index()
    Path(__file__).with_suffix(".md").write_text(
        "# The settings that the paper leaves open\n\nWritten by `make bench-paper_settings`. Each cell is one fit: "
        f"its R², and its active codes, on {len(validation)} images. It has {SIZES['n_components']} atoms, "
        f"{SIZES['top_k']} codes wanted, {N_CENTROIDS:,} centroids, and {SIZES['max_steps']:,} steps of "
        f"{SIZES['batch_size']} tokens. Those are DINOv2-small's at 140 pixels, of {len(train)} other training images "
        f"of the ImageNet sample. Free atoms have no multiplier.\n\n{markdown(table.astype(str))}"
    )


if __name__ == "__main__":
    main()
