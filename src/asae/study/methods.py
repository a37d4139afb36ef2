"""Each method that the tables compare, as one record. A profile's `methods` adds more."""

from typing import Any, NamedTuple

PRIMED, REFITTED, RIDGE = "Primed RA-SAE (ours)", "Refitted Semi-NMF (ours)", "TopK with ridge"
CENTROIDS, NOISE, PROBE = "Raw centroids", "Random atoms", "Linear probe (ceiling)"


class Method(NamedTuple):
    estimator: str  # a class of `asae`
    parameters: dict[str, Any]
    colour: str  # from the colour-blind-safe palettes of Okabe and Ito, and of Paul Tol
    marker: str


_PAPER, _ONE_MEAN = {"recipe": "paper"}, {"standardisation": "global"}
METHODS = {
    "Vanilla": Method("SAE", _PAPER | {"activation": "relu"}, "#56B4E9", "v"),
    "TopK": Method("SAE", _PAPER, "#0072B2", "o"),
    "JumpReLU": Method("SAE", _PAPER | {"activation": "jumprelu"}, "#009E73", "^"),
    "Semi-NMF": Method("SemiNMF", _ONE_MEAN, "#999933", "P"),
    "Convex-NMF": Method("ConvexNMF", _ONE_MEAN | {"solver": "dense"}, "#777777", "X"),
    "A-SAE": Method("ArchetypalSAE", _PAPER | {"delta": 0.0}, "#E69F00", "s"),
    "RA-SAE": Method("ArchetypalSAE", _PAPER, "#D55E00", "D"),
    RIDGE: Method("SAE", {"ridge": 0.1}, "#44AA99", "<"),
    PRIMED: Method("ArchetypalSAE", {}, "#882255", "p"),
    REFITTED: Method("SemiNMF", {"refit": True}, "#332288", "h"),
    CENTROIDS: Method("ArchetypalSAE", _PAPER | {"delta": 0.0, "max_steps": 0}, "#333333", "d"),
    NOISE: Method("SAE", _PAPER | {"max_steps": 0}, "#AAAAAA", "o"),
}
PAPERS_SIX = ("Vanilla", "TopK", "JumpReLU", "Semi-NMF", "Convex-NMF", "RA-SAE")
SHARE_CENTROIDS = ("Convex-NMF", "A-SAE", "RA-SAE", CENTROIDS)  # between their runs, as in the paper
CLASSICAL = ("K-Means", "PCA", "SVD", "ICA", "Sparse PCA")  # Table 3's, from scikit-learn
SPARE_LOOKS = (("#000000", "s"), ("#EE3377", "^"), ("#DDCC77", "D"), ("#663333", "v"), ("#AA4499", "P"))


def check_own_name(name: str) -> str:
    if name in (*METHODS, *CLASSICAL, PROBE, "Measure", "From"):
        raise ValueError("the tables already use that name. Choose another")
    if not (name[:1].isalnum() and name.isprintable() and len(name) <= 40):
        raise ValueError("a name begins with a letter or a digit, and is one line of 40 characters at most")
    return name
