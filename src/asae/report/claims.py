"""Every claim that is judged, once: the paper's, those of our audit, and those about our recipe."""

from typing import Literal, NamedTuple

from asae.report import experiments as on
from asae.report.experiments import BEST_OTHER, RESEEDED, Experiment
from asae.report.paper import (
    Check,
    among,
    authors_trainer,
    every_class,
    findable_objects,
    overcomplete,
    table1_size,
    unsaturated,
    wide_enough,
)
from asae.scores.verdicts import FAILS, NOT_REPRODUCED
from asae.study.methods import PAPER_TWIN, PRIMED, PRIMED_TWIN, REFINED, REFINED_TOPK, RIDGE

AUDIT, OUR_RECIPE = "Our audit", "Our recipe"


class Claim(NamedTuple):
    """That one side's measure is higher or lower than a rival's by the measure's margin, or no lower by that much.

    With no rival, it is above or below `bound`, or within the margin of the paper's printed value.
    `if_absent` is the verdict of a fair test that does not see it.
    """

    key: str
    statement: str
    measure: str
    own: str
    relation: Literal["higher", "lower", "no lower", "no higher"]
    rival: str | None = None
    bound: float | None = None
    needs: tuple[Check, ...] = ()
    if_absent: str = FAILS


class Group(NamedTuple):
    """Claims about one experiment. All of them are fair tests only if its `needs` are met."""

    source: str
    experiment: Experiment
    needs: tuple[Check, ...]
    claims: tuple[Claim, ...]


_DINO = among("DINOv2")
_OF_FIGURE_2 = among("ConvNeXt", "DINOv2", "SigLIP", "ViT")
_MORE_STABLE = "is more stable than TopK"
_AS_GOOD = "reconstructs as well as TopK"

# fmt: off
CLAIMS = (
    Group("Figure 2", on.at_equal_sparsity, (_OF_FIGURE_2,), (
        Claim("beats_semi", "TopK reconstructs better than Semi-NMF", "r2", "TopK", "higher", "Semi-NMF"),
        Claim("beats_convex", "TopK reconstructs better than Convex-NMF", "r2", "TopK", "higher", "Convex-NMF"),
    )),
    Group("Figure 3", on.over_sparsities, (_OF_FIGURE_2, overcomplete, authors_trainer), (
        Claim("swept_stable", f"Over the sparsities, RA-SAE {_MORE_STABLE}", "stability", "RA-SAE", "higher", "TopK"),
        Claim("swept_r2", f"Over the sparsities, RA-SAE {_AS_GOOD}", "r2", "RA-SAE", "no lower", "TopK",
              needs=(wide_enough,)),
    )),
    Group("Section 3", on.resampled_images, (_DINO, overcomplete, authors_trainer), (
        # The text gives "around 0.5", and the margin is 0.1.
        Claim("resampled", "TopK is unstable when a few images change", "stability", "TopK", "lower", bound=0.6),
    )),
    Group("Figure 4", on.relaxation, (_DINO, overcomplete, authors_trainer), (
        Claim("relaxed_r2", "Relaxation improves reconstruction", "r2", "largest δ", "higher", "smallest δ"),
        Claim("relaxed_level", f"The most relaxed RA-SAE {_AS_GOOD}", "r2", "largest δ", "no lower", "TopK"),
        Claim("relaxed_stable", f"The most relaxed RA-SAE {_MORE_STABLE}", "stability", "largest δ", "higher", "TopK"),
    )),
    Group("Table 1", on.table1, (_DINO, table1_size, authors_trainer), (
        Claim("unstable", "TopK is unstable", "stability", "TopK", "no higher"),
        Claim("semi_stable", f"Semi-NMF {_MORE_STABLE}", "stability", "Semi-NMF", "higher", "TopK"),
        Claim("convex_stable", f"Convex-NMF {_MORE_STABLE}", "stability", "Convex-NMF", "higher", "TopK"),
        Claim("stable", f"RA-SAE {_MORE_STABLE}", "stability", "RA-SAE", "higher", "TopK"),
        Claim("stable_level", "RA-SAE's stability is near the printed value", "stability", "RA-SAE", "no lower"),
        Claim("r2", f"RA-SAE {_AS_GOOD}", "r2", "RA-SAE", "no lower", "TopK"),
        Claim("ood", "RA-SAE's atoms are nearer the data", "ood_score", "RA-SAE", "lower", "TopK"),
        Claim("stable_rank", "RA-SAE has a lower stable rank", "stable_rank", "RA-SAE", "lower", "TopK"),
        Claim("effective_rank", "RA-SAE has a lower effective rank", "effective_rank", "RA-SAE", "lower", "TopK"),
        Claim("interference", "RA-SAE's codes cancel less", "negative_interference", "RA-SAE", "lower", "TopK"),
        Claim("connectivity", "RA-SAE's codes are more structured", "connectivity", "RA-SAE", "higher", "TopK",
              needs=(unsaturated,)),
    )),
    Group("Table 2", on.plausibility, (among("ConvNeXt", "ResNet", "ViT"), every_class, authors_trainer), (
        Claim("tight_plausible", "A-SAE is more plausible than TopK", "plausibility", "A-SAE (δ = 0)", "higher",
              "TopK"),
        Claim("plausible", "RA-SAE is more plausible than TopK", "plausibility", "RA-SAE (δ = 1)", "higher", "TopK"),
    )),
    Group("Table 3", on.identifiability,
          (among("DINOv2", "ResNet", "SigLIP", "ViT"), authors_trainer, findable_objects), (
        Claim("tight_finds", "A-SAE finds objects better than every baseline", "accuracy", "A-SAE", "higher",
              BEST_OTHER, if_absent=NOT_REPRODUCED),
        Claim("finds", "RA-SAE finds objects better than every baseline", "accuracy", "RA-SAE", "higher", BEST_OTHER,
              if_absent=NOT_REPRODUCED),
    )),
    Group("Figure 10", on.diagnostics, (_DINO, authors_trainer), (
        Claim("collinear", "Atoms are not collinear", "collinear", "RA-SAE", "lower", bound=0.01),
        Claim("tail", "Firing rates have a long tail", "tail", "RA-SAE", "higher", bound=3),
        Claim("even", "Error is uniform over the patches", "unevenness", "RA-SAE", "lower", bound=0.15),
        Claim("cls", "The CLS token has the highest error", "cls_excess", "RA-SAE", "higher", bound=0.01),
    )),
    Group("Figure 11", on.distillation, (_DINO, authors_trainer), (
        Claim("kmeans", "K-Means beats the paper's other distillations", "r2", "K-Means", "higher",
              "best of the paper's others"),
    )),
    Group("Figure 13", on.kernels, (_DINO,), (
        Claim("kernel", "JumpReLU's kernel has a modest effect", "r2", "worst kernel", "no lower", "best kernel"),
    )),
    Group(AUDIT, on.over_sparsities, (authors_trainer,), (
        Claim("reseeding", "Reseeding K-Means lowers RA-SAE's stability", "stability", RESEEDED, "lower", "RA-SAE"),
        Claim("reseeded", f"With K-Means reseeded, RA-SAE {_MORE_STABLE}", "stability", RESEEDED, "higher", "TopK"),
    )),
    Group(AUDIT, on.distillation, (authors_trainer,), (
        Claim("kmeans_control", "K-Means also beats a random subset, and the outliers themselves", "r2", "K-Means",
              "higher", BEST_OTHER),
    )),
    Group(AUDIT, on.shared_centroids, (authors_trainer,), (
        Claim("start", "A start at shared centroids adds stability", "stability", PAPER_TWIN, "higher", "TopK"),
        Claim("constraint", "The constraint adds stability to that start", "stability", "RA-SAE", "higher",
              PAPER_TWIN),
    )),
    Group(AUDIT, on.disjoint_halves, (authors_trainer,), (
        Claim("apart", "On different images, RA-SAE's constraint adds stability", "stability", "RA-SAE", "higher",
              PAPER_TWIN),
        Claim("tight_apart", "On different images, A-SAE's constraint adds stability", "stability", "A-SAE", "higher",
              PAPER_TWIN),
    )),
    Group(AUDIT, on.plausibility, (every_class, authors_trainer), (
        Claim("constraint_plausible", "The constraint adds plausibility", "plausibility", "RA-SAE (δ = 1)", "higher",
              PAPER_TWIN),
    )),
    Group(OUR_RECIPE, on.disjoint_halves, (), (
        Claim("ours_topk", f"Ours {_MORE_STABLE}", "stability", PRIMED, "higher", "TopK"),
        Claim("ours_archetypal", "Ours is more stable than RA-SAE", "stability", PRIMED, "higher", "RA-SAE",
              needs=(authors_trainer,)),
        Claim("ours_semi", "Ours is more stable than Semi-NMF", "stability", PRIMED, "higher", "Semi-NMF"),
        Claim("ours_ridge", "Ours is more stable than TopK with a ridge", "stability", PRIMED, "higher", RIDGE),
        Claim("ours_constraint", "The constraint adds stability to ours", "stability", PRIMED, "higher", PRIMED_TWIN),
        Claim("ours_codes", "Our matched concepts fire more alike than TopK's", "code_correlation", PRIMED, "higher",
              "TopK"),
        Claim("ours_r2", f"Ours {_AS_GOOD}", "r2", PRIMED, "no lower", "TopK"),
        Claim("ours_ap", "Ours detects classes as well as TopK", "class_ap", PRIMED, "no lower", "TopK"),
        Claim("refined_topk", "Refined, ours is more stable than a refined TopK", "stability", REFINED, "higher",
              REFINED_TOPK),
        Claim("refined_semi", "Refined, ours is more stable than Semi-NMF", "stability", REFINED, "higher", "Semi-NMF"),
        Claim("refined_r2", "Refined, ours reconstructs as well as a refined TopK", "r2", REFINED, "no lower",
              REFINED_TOPK),
    )),
    Group(OUR_RECIPE, on.plausibility, (every_class,), (
        Claim("ours_plausible", "Ours is more plausible than TopK", "plausibility", PRIMED, "higher", "TopK"),
    )),
    Group(OUR_RECIPE, on.identifiability, (findable_objects,), (
        Claim("ours_finds", "Ours finds objects better than every baseline", "accuracy", PRIMED, "higher", BEST_OTHER),
    )),
)
# fmt: on

# The claims that open the report, by key: what the paper says, and what is measured.
HEADLINES = {
    "beats_semi": ("SAEs reconstruct better than classical dictionary learning", "R²: TopK against Semi-NMF"),
    "unstable": ("Two runs of an ordinary SAE find different concepts", "stability of TopK"),
    "semi_stable": ("Classical dictionary learning is more stable", "stability: Semi-NMF against TopK"),
    "stable": ("The archetypal constraint makes an SAE stable", "stability: RA-SAE against TopK"),
    "r2": ("It costs no reconstruction", "R²: RA-SAE against TopK"),
    "ood": ("It keeps atoms near real tokens", "OOD score, lower is nearer: RA-SAE against TopK"),
    "tight_plausible": ("Its atoms match the classifier's directions better", "plausibility: A-SAE against TopK"),
    "tight_finds": ("It finds the objects in collages far better", "accuracy: A-SAE against the best baseline"),
}
