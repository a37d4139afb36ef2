"""The dictionaries that come with the package."""

from pathlib import Path

from asae.dictionaries.estimator import DictionaryEstimator
from asae.dictionaries.loading import load
from asae.dictionaries.model_files import DESCRIPTION
from asae.errors import InputError
from asae.runtime.code_identity import PACKAGE

SHIPPED = PACKAGE / "shipped"


def shipped_names() -> list[str]:
    return sorted(file.parent.name for file in SHIPPED.glob(f"*/{DESCRIPTION}"))


def pretrained(name: str = "dinov2-small") -> DictionaryEstimator:
    """A fitted model that needs no training, for `explain`, `steer` or `transform`.

    "dinov2-small-v3" has the most concepts, from the most pictures. The default stays, as people rely on its numbers.
    A model's `concepts_` is a table of each concept's name, reproducibility and top classes. The names are
    model-labelled. Its card is the README.md beside it.
    """
    if name not in shipped_names():
        raise InputError(f"No dictionary called {name!r} comes with the package. It has: {', '.join(shipped_names())}.")
    return load(SHIPPED / name)


def load_or_pretrained(typed: Path) -> DictionaryEstimator:
    """A saved model of that name wins over a shipped one."""
    is_shipped = str(typed) in shipped_names() and not (typed / DESCRIPTION).exists()
    return pretrained(str(typed)) if is_shipped else load(typed)
