"""Does removing a class's concepts lower that class? `python -m benchmarks.steering` writes steering.md."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

import asae
from asae.activations.backbone import Backbone
from asae.errors import InputError
from asae.figures.tables import markdown
from asae.images.decode import read_image
from asae.images.folder import list_images
from asae.scores.concepts import survey
from asae.uses.classes import class_index
from benchmarks.corpora import RESNET, Folders
from benchmarks.harness import Row

NETWORKS = ((RESNET, "layer3"), (RESNET, "layer4"), ("google/vit-base-patch16-224", 8))
CLASSES, TRAIN, TEST, ATOMS, REMOVED = 10, 20, 6, 256, 5
PAGE = f"""# Steering

Written by `make bench-steering`. The pictures are from the first {CLASSES} Caltech 101 classes that share a name with
an ImageNet class. An `ArchetypalSAE` ({ATOMS} atoms, top-16) is fitted on {TRAIN} of each, and {TEST} others of each
are steered, {REMOVED} concepts at a time. A class's *top* concepts are those whose mean strength on its training
pictures most exceeds their mean on all; the classifier has no say in that. Random ones are drawn anew for each
picture. The fall is that of the class's logit, as a mean ± its standard error over the classes.

"""


def shared_classes(caltech: Path, names: Sequence[str]) -> dict[str, int]:
    found = {}
    for folder in sorted(filter(Path.is_dir, caltech.iterdir())):
        with suppress(InputError):
            found[folder.name] = class_index(folder.name, names)
    return dict(list(found.items())[:CLASSES])


def link_training_pictures(folders: Folders, classes: Sequence[str]) -> Path:
    for name in classes:
        (linked := folders.work / "steering-pictures" / name).mkdir(parents=True, exist_ok=True)
        for path in list_images(folders.caltech / name)[:TRAIN]:
            if not (linked / path).exists():
                (linked / path).symlink_to((folders.caltech / name / path).resolve())
    return linked.parent


def choices(own: NDArray[np.float64], overall: NDArray[np.float64], rng: np.random.Generator) -> dict[str, list[int]]:
    top = np.argsort(overall - own)[:REMOVED]
    rest = np.setdiff1d(np.arange(ATOMS), top)
    return {
        "nothing": [],
        "top": top.tolist(),
        "random": rng.choice(ATOMS, REMOVED, replace=False).tolist(),
        "others, drawn by their strength on the class": rng.choice(
            rest, REMOVED, replace=False, p=own[rest] / own[rest].sum()
        ).tolist(),
    }


@torch.inference_mode()
def trials(folders: Folders, backbone: Backbone, classes: dict[str, int]) -> Iterator[Row]:
    out = folders.work / f"steering-{Path(backbone.name).name}-{backbone.layer}"
    pictures = link_training_pictures(folders, list(classes))
    store = asae.extract(pictures, backbone.name, out=out, layer=backbone.layer, precision="float32")
    model = asae.ArchetypalSAE(ATOMS, top_k=16, random_state=0).fit(store)
    found, rng = survey(model, store), np.random.default_rng(0)
    layer, strengths = backbone.network.model.get_submodule(backbone.layer), found.class_means.astype(np.float64)
    for name, index in classes.items():
        own = strengths[found.class_index(name)]
        for path in list_images(folders.caltech / name)[TRAIN : TRAIN + TEST]:
            pixels = backbone.normalise([backbone.prepare(read_image(folders.caltech / name / path))])
            for removed, concepts in choices(own, strengths.mean(axis=0), rng).items():
                with asae.steer(model, layer, dict.fromkeys(concepts, 0.0)):
                    logits = backbone.network.logits(pixels)[0]
                scores = {"logit": float(logits[index]), "right": int(logits.argmax()) == index}
                yield {"class": name, "removed": removed} | scores


def summary(rows: pd.DataFrame) -> Iterator[Row]:
    logits = rows.pivot_table("logit", "class", "removed", sort=False)
    for removed in logits:
        fall = logits["nothing"] - logits[removed]
        right = rows.loc[rows["removed"] == removed, "right"].mean()
        yield {"removed": removed, "fall": f"{fall.mean():.2f} ± {fall.sem():.2f}", "top-1": f"{right:.0%}"}


def main() -> None:
    folders, backbones = Folders.from_command_line(), [Backbone(name, 224, layer) for name, layer in NETWORKS]
    classes = shared_classes(folders.caltech, backbones[0].network.class_names())
    rows = [
        {"network": backbone.name, "layer": backbone.layer} | row
        for backbone in backbones
        for row in summary(pd.DataFrame(trials(folders, backbone, classes)))
    ]
    Path(__file__).with_suffix(".md").write_text(PAGE + markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
