"""The paper's setting and printed numbers, and the ways in which a study's setting can fall short of it."""

import re
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from asae.scores.convergence import SETTLED
from asae.study.methods import recipe_of

TABLE1_ATOMS, TABLE1_ACTIVE = 2000, 200
ATOMS_A_FEATURE = 5
HEAD_CLASSES = 1000


class Network(NamedTuple):
    title: str
    family: str | None = None  # the name in the paper's tables, if it has such a backbone
    width: int | None = None


_NETWORKS = {
    r"dinov2-(with-registers-)?small|vit_small_patch14_(reg4_)?dinov2.*": Network("DINOv2-small", "DINOv2", 384),
    r"dinov2-(with-registers-)?base|vit_base_patch14_(reg4_)?dinov2.*": Network("DINOv2-B", "DINOv2", 768),
    r"siglip-base-patch16-224|vit_base_patch16_siglip_224.*": Network("SigLIP", "SigLIP", 768),
    r"vit-base-patch16-224|vit_base_patch16_224\..*": Network("ViT-B", "ViT", 768),
    r"convnext_xlarge.*": Network("ConvNeXt", "ConvNeXt", 2048),
    r"resnet-?50(\..*)?|resnetv2_50x1_bit.*": Network("ResNet-50", "ResNet", 2048),
}


def network(backbone: str) -> Network:
    """What is known of a backbone by its short name. The paper models last layers only."""
    known = (one for pattern, one in _NETWORKS.items() if re.fullmatch(pattern, backbone))
    return Network(backbone) if "-layer-" in backbone else next(known, Network(backbone))


def printed_plausibility(table2: pd.DataFrame) -> pd.Series:
    """Its Table 2, by backbone, method and number of atoms."""
    by_size = table2.set_index(["backbone", "method"]).rename(columns=lambda size: int(size.replace("k", "000")))
    return by_size.stack()


class Obstacle(NamedTuple):
    """Why a measurement is no fair test of a claim."""

    name: str
    reason: str


# Each takes the rows that a claim compares.
Check = Callable[[pd.DataFrame], Obstacle | None]


def among(*families: str) -> Check:
    def check(rows: pd.DataFrame) -> Obstacle | None:
        own = network(rows["backbone"].iloc[0])
        reason = f"the paper's experiment has {', '.join(families)}, and no {own.title}"
        return None if own.family in families else Obstacle("other backbone", reason)

    return check


def table1_size(rows: pd.DataFrame) -> Obstacle | None:
    atoms, active = rows["n_components"].min(), rows["top_k"].min()
    if atoms >= TABLE1_ATOMS and active >= TABLE1_ACTIVE:
        return None
    return Obstacle(
        "smaller dictionary",
        f"we have {atoms:,} atoms and {active:,} active codes, where the paper has {TABLE1_ATOMS:,} and "
        f"{TABLE1_ACTIVE}",
    )


def overcomplete(rows: pd.DataFrame) -> Obstacle | None:
    """Two atoms a feature count as the paper's regime."""
    atoms, own = rows["n_components"].min(), network(rows["backbone"].iloc[0])
    if own.width is None or atoms >= 2 * own.width:
        return None
    return Obstacle(
        "smaller dictionary",
        f"we have {atoms:,} atoms for the {own.width:,} features of {own.title}, where the paper has "
        f"{ATOMS_A_FEATURE} atoms a feature",
    )


def authors_trainer(rows: pd.DataFrame) -> Obstacle | None:
    if "default" not in map(recipe_of, rows["method"].unique()):
        return None
    return Obstacle(
        "other trainer",
        "these SAEs are trained with our recipe, which standardises each feature, scales atoms to length 1, and has "
        "encoder decay and revival of idle atoms, where the authors' code does none of that",
    )


def wide_enough(rows: pd.DataFrame) -> Obstacle | None:
    """The paper gives no δ for Figure 3, so an RA-SAE that ours holds back is no test of its R²."""
    own = rows[rows["role"] == "RA-SAE"]
    if (used := own["codes_used"].min()) < 0.9:
        sign = f"RA-SAE uses as few as {used:.0%} of the codes that it may"
    elif (gain := own["gain_from_delta"].max()) >= SETTLED:
        sign = f"a larger δ raises RA-SAE's R² by {gain:.3f} in Figure 4"
    else:
        return None
    return Obstacle("small δ", f"{sign}, and the paper's δ may be larger than ours")


def every_class(rows: pd.DataFrame) -> Obstacle | None:
    present = rows["classes_present"].max()
    reason = f"{present:,} of the classifier's classes are present in our images, and all {HEAD_CLASSES:,} in ImageNet"
    return None if present >= 0.9 * HEAD_CLASSES else Obstacle("fewer classes", reason)


def unsaturated(rows: pd.DataFrame) -> Obstacle | None:
    """Connectivity is near 0 once almost every pair of atoms fires together somewhere."""
    highest = rows.groupby("role")["value"].mean().max()
    return None if highest >= 0.01 else Obstacle("saturated measure", f"connectivity is {highest:.2g} at most")


def findable_objects(rows: pd.DataFrame) -> Obstacle | None:
    ceiling = rows["ceiling"].iloc[0]
    reason = f"a linear probe that is told the answers reaches only {ceiling:.3f}"
    return None if ceiling > 0.97 else Obstacle("weak probe", reason)
