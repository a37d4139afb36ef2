"""What a profile would cost, from its settings alone."""

import math
from functools import cache

import pandas as pd

from asae.activations.backbone import Backbone
from asae.dictionaries.costs import memory_bytes
from asae.images import caltech, sample
from asae.images.emoji import THEMES
from asae.images.folder import list_images
from asae.runtime.devices import precision_name
from asae.study.data import Data
from asae.study.fits import estimator
from asae.study.grids import Grids
from asae.study.methods import METHODS, SHARE_CENTROIDS
from asae.study.networks import network
from asae.study.results import Study

_OPEN_PHOTOS = 1000
_STAGES = ("training", "trade_offs", "ablations", "plausibility", "concepts", "controls", "new_images")


def _n_images(study: Study) -> int:
    images = study.params.images
    if (own := study.own_images()) and "caltech" not in images.source:
        return len(list_images(own))
    counts = {"caltech": caltech.COUNT, "sample": sample.COUNT}
    return sum(counts.get(source, images.count or _OPEN_PHOTOS) for source in images.source)


def plan(study: Study) -> str:
    p, n_images, stores, lines = study.params, _n_images(study), set[str](), []

    @cache
    def of_one_image(backbone: str) -> tuple[int, int]:
        options, known = Data(study).options(backbone), network(backbone)
        if known.width and known.stride:  # which spares building a large network
            count, width = math.ceil(options["image_size"] / known.stride) ** 2, known.width
        else:
            model = Backbone(options["backbone"], options["image_size"], options["layer"], "cpu", shape_only=True)
            count, width = math.prod(model.grid), model.width
        return count if options["tokens"] == "patch" else 1, width

    def shape(backbone: str) -> tuple[int, int]:
        return round(n_images * (1 - p.images.held_out)) * of_one_image(backbone)[0], of_one_image(backbone)[1]

    grids = Grids(study, shape)
    for stage in _STAGES:
        fits = tokens = memory = disk = 0.0
        for row in getattr(grids, stage)():
            (per_image, width), own = of_one_image(row["backbone"]), estimator(study, row, 0)
            if row["method"] in METHODS:
                own.check_sizes(*shape(row["backbone"]))
            if row["backbone"] not in stores:
                stores.add(row["backbone"])
                disk += n_images * per_image * width * (4 if precision_name(p.extraction.precision) == "float32" else 2)
            rows = 3 * row["n_components"] + p.centroids.n_centroids * (row["method"] in SHARE_CENTROIDS)
            fits, disk = fits + row["runs"], disk + 4 * row["runs"] * rows * width
            tokens += row["runs"] * row["steps"] * row["batch_size"]
            memory = max(memory, memory_bytes(own, width))
        lines.append((stage, fits, tokens / 1e6, memory / 1e9, disk / 1e9))
    table = pd.DataFrame(lines, columns=["stage", "fits", "million tokens read", "GB a worker", "GB of disk"])
    table = table.set_index("stage")
    table.loc["total"] = table.sum().where(table.columns != "GB a worker", table.max())
    counts = {False: p.identifiability.sets or len(THEMES), True: p.identifiability.full_size_sets or 0}
    small = sum(counts[row["is_check"]] for row in grids.identifiability())
    return (
        f"Profile {study.name}, on {n_images:,} images:\n\n"
        f"{table.astype({'fits': int}).to_string(float_format='{:,.1f}'.format, index_names=False)}\n\n"
        "A store counts for the first stage that needs it. A fit that two stages share counts for both. "
        f"identifiability adds {small:,} small comparisons of seconds each, on collages."
    )
