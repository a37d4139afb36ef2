"""The plain names of the backbones, and which of the paper's each stands for."""

import re
from typing import NamedTuple


class Network(NamedTuple):
    title: str
    family: str | None = None  # the name in the paper's tables, if it has such a backbone
    width: int | None = None
    stride: int | None = None  # pixels from one token to the next


_NETWORKS = {
    r"dinov2-(with-registers-)?small|vit_small_patch14_(reg4_)?dinov2\S*": Network("DINOv2-small", "DINOv2", 384, 14),
    r"dinov2-(with-registers-)?base|vit_base_patch14_(reg4_)?dinov2\S*": Network("DINOv2-B", "DINOv2", 768, 14),
    r"siglip-base-patch16-224|vit_base_patch16_siglip_224\S*": Network("SigLIP", "SigLIP", 768, 16),
    r"vit-base-patch16-224|vit_base_patch16_224\.\S*": Network("ViT-B", "ViT", 768, 16),
    r"convnext_xlarge\S*": Network("ConvNeXt", "ConvNeXt", 2048, 32),
    r"resnet-?50(\.\S*)?|resnetv2_50x1_bit\S*": Network("ResNet-50", "ResNet", 2048, 32),
    r"resnet-?18(\.\S*)?": Network("ResNet-18", None, 512, 32),
}


def network(backbone: str) -> Network:
    """By its short name, which a remark may follow after a space. The paper models last layers only."""
    name, space, remark = backbone.partition(" ")
    known = (one for pattern, one in _NETWORKS.items() if re.fullmatch(pattern, name) and "-layer-" not in name)
    return (found := next(known, Network(name)))._replace(title=found.title + space + remark)
