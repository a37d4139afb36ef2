"""What the commands print."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from asae.activations.huge import Shrunk, treated
from asae.activations.store import MANIFEST, ActivationStore
from asae.activations.tokens import Tokens
from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.sae import ArchetypalSAE
from asae.runtime import distributed
from asae.runtime.files import readable
from asae.scores.comparison import splice_agreement
from asae.scores.reproducibility import TRUSTED_ABOVE


def say(text: str) -> None:
    if distributed.is_leader():
        print(readable(text))


def fit_lines(model: DictionaryEstimator, data: Tokens, train: Tokens, test: Any) -> dict[str, str]:
    scores = model.summarise(scored := treated(test, model.huge_tokens))
    kind = "of Semi-NMF, with refitted codes"
    if isinstance(model, ArchetypalSAE):
        kind = f"from {len(model.centroids_)} centroids, delta {model.delta:g}"
    lines = {
        "Dictionary": f"{len(model.components_)} atoms {kind}",
        "Tokens": f"{train.n_tokens} to train on, {test.n_tokens} held out, {train.width} features",
        "Held-out R2": f"{scores['r2']:.3f}",
        "Median error": f"{scores['median_error']:.3f} of a token's squared length",
        "Active codes": f"{scores['l0']:.1f} a token",
        "Dead codes": f"{scores['dead_codes']:.1%} never fire on the held-out tokens",
    }
    if isinstance(scored, Shrunk):
        lines["Huge tokens"] = f"{scored.share_of_tokens:.1%} were shrunk to the usual size, to fit and to score"
    if isinstance(data, ActivationStore):
        lines["Images"] = f"{len(data)} through {data.backbone}; {len(data.skipped)} unreadable (see {MANIFEST})"
        if data.head and not np.isnan(agreement := splice_agreement(model, test)):
            lines["Top-1 agreement"] = (
                f"{agreement:.1%} of the {len(test)} held-out images keep their top class when the backbone's own "
                f"classifier ({len(data.head.weight):,} classes) reads the reconstruction"
            )
    return lines


def return_lines(returns: pd.DataFrame, models: Sequence[DictionaryEstimator], disjoint: bool) -> dict[str, str]:
    scores = returns["score"]
    data = "the first on " + (
        "one half of the data, the rest on the other"
        if disjoint
        else "all the training data, the rest on its disjoint halves"
    )
    return {
        "Runs": f"{len(models)}, each with its own seed: {data}",
        "Came back": f"{np.mean(scores > TRUSTED_ABOVE):.1%} of the concepts score above {TRUSTED_ABOVE} "
        f"in direction and in held-out codes; the mean score is {scores.mean():.2f}",
        "Split": f"{np.mean(returns['split'] & (scores <= TRUSTED_ABOVE)):.1%} more come back, but not one to one",
    }


def as_text(lines: dict[str, str]) -> str:
    return readable("".join(f"{name + ':':<17}{value}\n" for name, value in lines.items()))
