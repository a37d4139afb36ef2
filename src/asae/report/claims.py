"""Each of the paper's claims that has a measure, once."""

from typing import Literal, NamedTuple

from asae.report import experiments as on
from asae.report.experiments import Experiment
from asae.report.paper import (
    Check,
    among,
    every_class,
    findable_objects,
    our_reading,
    overcomplete,
    table1_size,
    unsaturated,
)


class Claim(NamedTuple):
    """That one side's measure is higher or lower than a rival's by the measure's margin, or no lower by that much.

    The rival is another side, or a number, or else the value that the paper prints for this side.
    """

    key: str
    statement: str
    measure: str
    own: str
    relation: Literal["higher", "lower", "no lower", "no higher"]
    rival: str | float | None = None
    needs: tuple[Check, ...] = ()


class Group(NamedTuple):
    """Claims about one experiment, which can test them only if its `needs` are met."""

    source: str
    table: str
    experiment: Experiment
    needs: tuple[Check, ...]
    claims: tuple[Claim, ...]


_DINO = among("DINOv2")
_OF_FIGURE_2 = among("ConvNeXt", "DINOv2", "SigLIP", "ViT")
_OF_TABLE_3 = (among("DINOv2", "ResNet", "SigLIP", "ViT"), findable_objects)
_MORE_STABLE = "is more stable than TopK"
_AS_GOOD = "reconstructs as well as TopK"
_FINDS = "finds objects better than TopK"

# fmt: off
CLAIMS = (
    Group("Figure 2", "trade_offs", on.at_equal_sparsity, (_OF_FIGURE_2,), (
        Claim("beats_semi", "TopK reconstructs better than Semi-NMF", "r2", "TopK", "higher", "Semi-NMF"),
        Claim("beats_convex", "TopK reconstructs better than Convex-NMF", "r2", "TopK", "higher", "Convex-NMF"),
    )),
    Group("Figure 3", "trade_offs", on.sweeps, (_OF_FIGURE_2, overcomplete), (
        Claim("swept_stable", f"RA-SAE {_MORE_STABLE}", "stability", "RA-SAE", "higher", "TopK"),
        Claim("swept_r2", f"RA-SAE {_AS_GOOD}", "r2", "RA-SAE", "no lower", "TopK"),
    )),
    Group("Section 3", "controls", on.changed_images, (_DINO,), (
        Claim("resampled", "TopK is as unstable when a few images change as when its seed does", "stability",
              "a tenth of the images changed", "no higher", "as in Table 1"),
    )),
    Group("Figure 4", "ablations/delta", on.relaxation, (_DINO, overcomplete), (
        Claim("relaxed_r2", "Relaxation improves reconstruction", "r2", "largest δ", "higher", "smallest δ"),
        Claim("relaxed_level", f"The most relaxed RA-SAE {_AS_GOOD}", "r2", "largest δ", "no lower", "TopK"),
        Claim("relaxed_stable", f"The most relaxed RA-SAE {_MORE_STABLE}", "stability", "largest δ", "higher", "TopK"),
    )),
    Group("Table 1", "evaluation", on.table1, (_DINO, table1_size), (
        Claim("unstable", "TopK is unstable", "stability", "TopK", "no higher"),
        Claim("semi_stable", f"Semi-NMF {_MORE_STABLE}", "stability", "Semi-NMF", "higher", "TopK"),
        Claim("convex_stable", f"Convex-NMF {_MORE_STABLE}", "stability", "Convex-NMF", "higher", "TopK"),
        Claim("stable", f"RA-SAE {_MORE_STABLE}", "stability", "RA-SAE", "higher", "TopK"),
        Claim("stable_level", "RA-SAE is as stable as printed", "stability", "RA-SAE", "no lower"),
        Claim("ood", "RA-SAE's atoms are nearer the data than TopK's", "ood_score", "RA-SAE", "lower", "TopK"),
        Claim("r2", f"RA-SAE {_AS_GOOD}", "r2", "RA-SAE", "no lower", "TopK"),
        Claim("stable_rank", "RA-SAE has a lower stable rank", "stable_rank", "RA-SAE", "lower", "TopK"),
        Claim("effective_rank", "RA-SAE has a lower effective rank", "effective_rank", "RA-SAE", "lower", "TopK"),
        Claim("interference", "RA-SAE's codes cancel less", "negative_interference", "RA-SAE", "lower", "TopK"),
        Claim("connectivity", "RA-SAE's codes are more structured", "connectivity", "RA-SAE", "higher", "TopK",
              needs=(unsaturated,)),
    )),
    Group("Table 2", "plausibility", on.plausibility, (among("ConvNeXt", "ResNet", "ViT"), every_class), (
        Claim("tight_plausible", "A-SAE is more plausible than TopK", "plausibility", "A-SAE (δ = 0)", "higher",
              "TopK"),
        Claim("plausible", "RA-SAE is more plausible than TopK", "plausibility", "RA-SAE (δ = 1)", "higher", "TopK"),
    )),
    Group("Table 3", "identifiability", on.objects, _OF_TABLE_3, (
        Claim("tight_finds", f"A-SAE {_FINDS}", "accuracy", "A-SAE", "higher", "TopK"),
        Claim("finds", f"RA-SAE {_FINDS}", "accuracy", "RA-SAE", "higher", "TopK"),
    )),
    Group("Figure 10", "evaluation/diagnostics", on.diagnostics, (_DINO, overcomplete), (
        Claim("collinear", "Atoms are not collinear", "collinear", "RA-SAE", "lower", 0.01),
        Claim("tail", "Firing rates have a long tail", "tail", "RA-SAE", "higher", 3),
        Claim("even", "Error is uniform over the patches", "unevenness", "RA-SAE", "lower", 0.15),
        Claim("cls", "The CLS token has the highest error", "cls_excess", "RA-SAE", "higher", 0.01),
    )),
    Group("Figure 11", "ablations/distillation", on.distillation, (_DINO, our_reading), (
        Claim("kmeans", "K-Means beats the paper's other distillations", "r2", "K-Means", "higher", "the best other"),
    )),
    Group("Figure 13", "ablations/kernels", on.kernels, (_DINO,), (
        Claim("kernel", "JumpReLU's kernel has a modest effect", "r2", "worst kernel", "no lower", "best kernel"),
    )),
)
# fmt: on

# The claims that open the report.
MAIN = ("beats_semi", "unstable", "semi_stable", "stable", "ood", "r2", "tight_finds", "tight_plausible")
