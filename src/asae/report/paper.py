"""The paper's setting and printed numbers, and the ways in which a study's setting can fall short of it."""

import re
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

TABLE1_ATOMS, TABLE1_ACTIVE = 2000, 200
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


# Each takes the rows that a claim compares. If they cannot test it, it says what would.
Check = Callable[[pd.DataFrame], str | None]


def among(*families: str) -> Check:
    def check(rows: pd.DataFrame) -> str | None:
        is_papers = network(rows["backbone"].iloc[0]).family in families
        return None if is_papers else f"the paper's backbone ({', '.join(families)})"

    return check


def table1_size(rows: pd.DataFrame) -> str | None:
    is_as_large = rows["n_components"].min() >= TABLE1_ATOMS and rows["top_k"].min() >= TABLE1_ACTIVE
    return None if is_as_large else f"the paper's {TABLE1_ATOMS:,} atoms and {TABLE1_ACTIVE} active codes"


def overcomplete(rows: pd.DataFrame) -> str | None:
    """Two atoms a feature count as the paper's regime, which has five."""
    width = network(rows["backbone"].iloc[0]).width or 0
    return None if rows["n_components"].min() >= 2 * width else f"{2 * width:,} atoms or more"


def every_class(rows: pd.DataFrame) -> str | None:
    present = rows["classes_present"].max()
    return None if present >= 0.9 * HEAD_CLASSES else f"images of nearly all classes, where ours have {present:,}"


def unsaturated(rows: pd.DataFrame) -> str | None:
    """Connectivity is near 0 once almost every pair of atoms fires together somewhere."""
    return None if rows.groupby("role")["value"].mean().max() >= 0.01 else "a setting in which the measure is not 0"


def findable_objects(rows: pd.DataFrame) -> str | None:
    ceiling = rows["ceiling"].iloc[0]
    return None if ceiling > 0.97 else f"objects that a linear probe finds, where it reaches {ceiling:.3f}"


def our_reading(_rows: pd.DataFrame) -> str:
    """Figure 11's order depends on it, and we chose our reading after seeing both."""
    return "knowing whether the paper's detectors drop the outliers or keep them"
