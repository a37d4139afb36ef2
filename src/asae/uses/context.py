"""What other pictures say about a model's concepts: how strong each usually is, and where else it shows."""

import logging
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from asae.activations.store import ActivationStore, StoreSubset
from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator
from asae.errors import InputError
from asae.figures.explanations import Example
from asae.uses.survey import Survey, survey

MOST_IMAGES, EXAMPLES = 5000, 4
log = logging.getLogger("asae")


class Context:
    """The store is read once, and only when a figure needs it."""

    def __init__(self, model: DictionaryEstimator, store: ActivationStore | None) -> None:
        self.model, self.store, self._has_pictures = model, store, True
        self.lengths = np.linalg.norm(model.components_, axis=1)
        table = concept_table.completed(model.concepts_, len(self.lengths))
        self.returns, self._noted_usual = (
            pd.to_numeric(table[name], errors="coerce").fillna(0).to_numpy() if name in table else None
            for name in ("on_halves", "mean_strength")
        )

    @cached_property
    def _survey(self) -> Survey | None:
        return None if self.store is None else survey(self.model, _sample(self.store))

    @cached_property
    def usual(self) -> NDArray[np.float64] | None:
        """Each concept's mean strength. Without a store, it is the table's, or that at the model's centroids."""
        if self._survey is not None:
            return self._survey.means.to_numpy().mean(axis=0, dtype=np.float64)
        if self._noted_usual is not None or (centroids := getattr(self.model, "centroids_", None)) is None:
            return self._noted_usual
        codes = self.model.transform(centroids * self.model.scale_ + self.model.mean_)
        return np.ravel(codes.mean(axis=0)) * self.lengths

    def examples(self, concept: int, apart_from: NDArray[np.uint8]) -> list[Example]:
        """Its top images in the store."""
        if self._survey is None or not self._has_pictures:
            return []
        try:
            examples = self._survey.examples(concept, EXAMPLES + 1)
        except InputError as error:
            log.warning("No examples from the store are shown: %s", error)
            self._has_pictures = False
            return []
        return [example for example in examples if not np.array_equal(example.picture, apart_from)][:EXAMPLES]


def _sample(store: ActivationStore) -> StoreSubset:
    distinct = np.unique(store.first_copies)
    return store.subset(np.sort(np.random.default_rng(0).permutation(distinct)[:MOST_IMAGES]))
