"""Archetypal sparse autoencoders: dictionaries whose atoms stay in or near the data's convex hull."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from asae import metrics
    from asae.activations.extraction import extract
    from asae.activations.store import ActivationStore
    from asae.dictionaries.loading import load
    from asae.dictionaries.nmf import ConvexNMF, SemiNMF
    from asae.dictionaries.sae import SAE, ArchetypalSAE
    from asae.dictionaries.wrapping import wrap
    from asae.scores.reproducibility import reproducibility
    from asae.scores.scoring import evaluate
    from asae.uses.explanation import explain
    from asae.uses.pretrained import pretrained
    from asae.uses.steering import splice, steer
    from asae.uses.survey import survey

__version__ = "0.2.0"
__all__ = [
    "SAE",
    "ActivationStore",
    "ArchetypalSAE",
    "ConvexNMF",
    "SemiNMF",
    "evaluate",
    "explain",
    "extract",
    "load",
    "metrics",
    "pretrained",
    "reproducibility",
    "splice",
    "steer",
    "survey",
    "wrap",
]

# Imported on first use, so that `asae --help` does not wait for torch.
_HOMES = {
    "SAE": "dictionaries.sae",
    "ActivationStore": "activations.store",
    "ArchetypalSAE": "dictionaries.sae",
    "ConvexNMF": "dictionaries.nmf",
    "SemiNMF": "dictionaries.nmf",
    "evaluate": "scores.scoring",
    "explain": "uses.explanation",
    "extract": "activations.extraction",
    "load": "dictionaries.loading",
    "pretrained": "uses.pretrained",
    "reproducibility": "scores.reproducibility",
    "splice": "uses.steering",
    "steer": "uses.steering",
    "survey": "uses.survey",
    "wrap": "dictionaries.wrapping",
}


def __getattr__(name: str) -> Any:
    if name == "metrics":
        return import_module("asae.metrics")
    if name in _HOMES:
        return getattr(import_module(f"asae.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'asae' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
