"""Propose a name for each concept, from the crops in which it is strongest."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image

from asae.activations.image_text import Judge
from asae.activations.store import ActivationStore, StoreSubset
from asae.dictionaries import concept_table
from asae.dictionaries.estimator import DictionaryEstimator
from asae.errors import InputError
from asae.runtime.progress import progress
from asae.scores.concepts import heat_maps
from asae.uses.survey import survey
from asae.uses.vocabulary import BUILT_IN

CROPS, CROP_SIDE = 8, 5 / 16  # a concept's, each from another image; as a share of the picture's side
AGREEING, TOP_SHARE = 6, 1 / 15  # a name needs so many crops that rank it within that share of all phrases
_CROPS_AT_ONCE = 128


def crop_at_peak(picture: Image.Image, heat: NDArray[np.floating]) -> Image.Image:
    """A box around the strongest token, moved to lie within the picture. It is at least one token wide."""
    grid, size = np.array(heat.shape[::-1]), np.array(picture.size)
    centre = (np.array(np.unravel_index(heat.argmax(), heat.shape)[::-1]) + 0.5) / grid
    side = np.maximum(CROP_SIDE, 1 / grid)
    corner = (centre - side / 2).clip(0, 1 - side)
    return picture.crop(tuple(np.rint([*corner * size, *(corner + side) * size]).astype(int).tolist()))


def crop_vectors(
    model: DictionaryEstimator, images: ActivationStore | StoreSubset, judge: Judge, count: int = CROPS
) -> list[NDArray[np.float32]]:
    """For each concept, the judge's vectors of its top crops. There are fewer if it fires in fewer images."""
    chosen = images.subset(range(len(images)))
    store = chosen.store
    # Copies of a picture would agree with each other.
    distinct = chosen.images[np.sort(np.unique(store.first_copies[chosen.images], return_index=True)[1])]
    if len(distinct) < AGREEING:
        raise InputError(f"A name needs {AGREEING} different images that agree, and there are {len(distinct)}.")
    found = survey(model, store.subset(distinct))
    tops = [distinct[found.top_rows(concept, count)].tolist() for concept in found.scores]
    pairs = np.array([(concept, image) for concept, top in enumerate(tops) for image in top], int).reshape(-1, 2)
    # In the order of the images, so that each is encoded once.
    order, seen = np.argsort(pairs[:, 1], kind="stable"), []
    for first in progress(range(0, len(pairs), _CROPS_AT_ONCE), "looking at crops"):
        block = pairs[order[first : first + _CROPS_AT_ONCE]].tolist()
        maps = zip(block, heat_maps(model, store, block), strict=True)
        seen.append(judge.pictures([crop_at_peak(store.picture(image), heat) for (_, image), heat in maps]))
    vectors = np.concatenate(seen)[np.argsort(order)] if seen else np.empty((0, 0), np.float32)
    return np.split(vectors, np.cumsum([len(top) for top in tops[:-1]], dtype=int))


def proposals(crops: Sequence[NDArray[np.float32]], judge: Judge, vocabulary: Sequence[str] = BUILT_IN) -> pd.DataFrame:
    """Each concept's best phrase, and how many of its crops rank that among their first.

    The built-in phrases always compete for those places, or every crop would agree on a short vocabulary.
    """
    own = {phrase.casefold() for phrase in vocabulary}
    phrases = judge.phrases([*vocabulary, *(phrase for phrase in BUILT_IN if phrase.casefold() not in own)])
    table = concept_table.blank(len(crops)).assign(proposed_name="", agreeing_crops=0).drop(columns="name")
    firing = [concept for concept, seen in enumerate(crops) if len(seen)]
    # Some phrases are close to every picture, so a crop counts by how it differs from the mean crop.
    mean = np.concatenate([crops[concept] for concept in firing]).mean(axis=0) if firing else 0
    for concept in firing:
        fits = (crops[concept] - mean) @ phrases.T
        best = int(fits.mean(axis=0)[: len(vocabulary)].argmax())
        ahead = (fits >= fits[:, [best]]).sum(axis=1) - 1
        table.loc[concept] = vocabulary[best], int((ahead < TOP_SHARE * len(phrases)).sum())
    return table


def accepted(table: pd.DataFrame) -> pd.Series:
    """The proposals that enough crops agree on, and no name for the rest."""
    table = table.reindex(columns=["proposed_name", "agreeing_crops"])
    agree = pd.to_numeric(table["agreeing_crops"], errors="coerce") >= AGREEING
    return table["proposed_name"].astype(object).where(agree & table["proposed_name"].notna(), "")


def with_names(concepts: pd.DataFrame, proposed: pd.DataFrame) -> pd.DataFrame:
    """A name that someone wrote, changed or cleared stays. `named_by` remembers that, should a proposal equal it."""
    concepts = concept_table.completed(concepts, len(proposed))
    is_users = (concepts["name"] != accepted(concepts)) | (concepts.get("named_by") == "user")
    names = concepts["name"].where(is_users, accepted(proposed))
    return concepts.assign(name=names, **proposed, named_by=np.select([is_users, names != ""], ["user", "judge"], ""))
