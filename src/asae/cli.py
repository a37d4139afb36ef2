"""The `asae` command. Only argparse is imported until a subcommand runs, so help is instant."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from asae import __version__
from asae.errors import exit_status


def _layer(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdigit() else text


def _numbers(text: str) -> list[int]:
    return [int(number) for number in text.split(",")]


def _rows(text: str) -> int | str:
    return text if text == "file" else int(text)


def _add_label_options(add: Callable[..., Any]) -> None:
    add("--labels", type=Path, metavar="FILE", help="a CSV or JSON Lines table with the columns file_name and label")
    add("--label-columns", type=lambda text: text.split(","), metavar="FILE,LABEL", help="if those have other names")


def _add_backbone_options(add: Callable[..., Any]) -> None:
    add("--channels", type=_numbers, metavar="R,G,B", help="which of a picture's channels to show, counted from 0")
    add("--backbone", metavar="NAME", help="timm or transformers name, or folder")
    add("--image-size", type=int, metavar="PIXELS", help="side of the square that the model sees")
    add("--layer", type=_layer, help="a block's index or a module's name")
    add("--tokens", choices=("patch", "cls", "pooled"), help="which tokens are modelled")


def _add_extraction_options(parser: argparse.ArgumentParser) -> None:
    defaults = "By default, the final patch tokens of facebook/dinov2-small at 224 pixels."
    add = parser.add_argument_group("extraction, for a folder of images", defaults).add_argument
    _add_backbone_options(add)
    add(
        "--white-level", type=float, metavar="VALUE", help="white in pictures of over 8 bits (default: from the folder)"
    )
    _add_label_options(add)
    add("--overwrite", action="store_true", default=None, help="replace a store made with other settings")


def _add_fit_options(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("input", type=Path, metavar="INPUT", help="image folder or tar, activation store, or saved arrays")
    add = fit.add_argument_group("model").add_argument
    add("--method", choices=("sae", "semi-nmf"), help="semi-nmf: more of its concepts come back, but it has no encoder")
    add("--n-components", type=int, metavar="K", help="atoms (default 5 x the width, fewer for little data)")
    add("--top-k", type=int, metavar="N", help="active codes a token (default 32)")
    add("--delta", type=float, help="how far atoms may leave the hull (default 1; 4 under --recipe paper)")
    add("--n-centroids", type=int, metavar="N", help="K-Means centroids (default 2 an atom; 4 unless primed)")
    add("--recipe", choices=("default", "paper"), help="paper: train as the authors' library does")
    add("--standardisation", choices=("feature", "global"), help="(default feature; global under --recipe paper)")
    add("--activation", choices=("topk", "batchtopk", "jumprelu", "relu"), help="(default topk)")
    add("--refinements", type=int, metavar="N", help="times that the encoder corrects its codes (default 0)")
    add("--init", choices=("primed", "anchors", "centroids"), help="(default primed; centroids is the paper's)")
    add(
        "--pull",
        type=float,
        help="strength of the pull toward the start (default 0.12; 2 if refined; 0.01 for anchors)",
    )
    add("--solver", choices=("sparse", "dense"), help="(default sparse)")
    add("--max-steps", type=int, metavar="N", help="(default: 1000 or more, by the size of the data)")
    add("--huge-tokens", choices=("warn", "shrink", "keep"), help="if a few tokens dwarf the rest (default shrink)")
    add("--batch-size", type=int, metavar="N", help="tokens a step (default 1024)")
    add("--seed", "--random-state", dest="random_state", type=int, default=0, metavar="N", help="(default 0)")
    add("--held-out", type=float, default=0.1, metavar="FRACTION", help="kept aside for the report (default 0.1)")
    add = fit.add_argument_group("which concepts to trust").add_argument
    add(
        "--runs",
        type=int,
        metavar="N",
        help="N fits, of which all but the first see half of the images, to mark what comes back",
    )
    add(
        "--disjoint", action="store_true", help="a stricter test: the first run sees only one half, the others the rest"
    )
    add("--explore", action="store_true", help="also write the explorer, to DIR/explorer")
    formats = "A .npy, .npz, .safetensors, .pt or HDF5 file, or a folder of them."
    add = fit.add_argument_group("saved arrays", formats).add_argument
    add("--tensor", metavar="NAME", help="which one, if a file holds several")
    add(
        "--channel-axis",
        type=int,
        metavar="AXIS",
        help="0 if each file is one image, channels first (default: the last, or beside a square grid the other)",
    )
    add("--rows-per-image", type=_rows, metavar="N", help="plain rows need it: how many an image has, or 1, or `file`")


def _add_explain_options(explain: argparse.ArgumentParser) -> None:
    add = explain.add_argument
    add("model", type=Path, metavar="MODEL", help="a saved model, or dinov2-small-v3, which comes with asae")
    add("pictures", type=Path, nargs="+", metavar="PICTURE")
    add("--out", type=Path, required=True, metavar="FILE", help="a .png, .jpg, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace that file, which otherwise moves to earlier/")
    add("--concepts", type=int, metavar="N", help="how many to show (default 6)")
    add("--ids", type=_numbers, metavar="17,42", help="show these concepts, in place of the most telling ones")
    add("--store", type=Path, help="a store of the same activations, to show each concept in other images too")
    add("--target", "--class", metavar="CLASS", help="a class's name or index (default: the predicted one)")
    add = explain.add_argument_group("for a model that does not record how its activations were made").add_argument
    _add_backbone_options(add)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="asae", description="Archetypal sparse autoencoders for vision models.")
    parser.add_argument("--version", action="version", version=f"asae {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    init = commands.add_parser("init", help="write a ready study: pipeline, profiles and notebooks")
    init.add_argument("folder", type=Path, metavar="DIR")
    init.add_argument("--profile", default="demo", choices=("smoke", "demo", "photos", "caltech", "paper"))

    extract = commands.add_parser("extract", help="store a model's activations for a folder of images")
    extract.add_argument("input", type=Path, metavar="IMAGES")

    fit = commands.add_parser("fit", help="fit an archetypal SAE, and print a short report")
    _add_fit_options(fit)

    explore = commands.add_parser("explore", help="write a static HTML explorer of a model's concepts")
    explore.add_argument("model", type=Path, metavar="MODEL", help="a saved model, or dinov2-small-v3")
    explore.add_argument("store", type=Path, metavar="STORE")
    explore.add_argument("--runs", type=Path, nargs="+", default=[], metavar="MODEL", help="fits with other seeds")
    explore.add_argument("--images", type=Path, metavar="DIR", help="where the images are now, if they were moved")
    _add_label_options(explore.add_argument)

    explain = commands.add_parser("explain", help="draw the concepts in some pictures")
    _add_explain_options(explain)

    survey = commands.add_parser("survey", help="tabulate a model's concepts in every image, and by class")
    _add_label_options(survey.add_argument)

    name = commands.add_parser("name", help="propose names for a model's concepts, and add them to its concepts.csv")
    name.add_argument("--vocabulary", type=Path, metavar="FILE", help="English phrases, one a line (default: built in)")
    name.add_argument("--judge", metavar="NAME", help="a SigLIP or CLIP model (default google/siglip-base-patch16-224)")
    name.add_argument("--out", type=Path, metavar="DIR", help="save a named copy there, and leave MODEL as it is")
    for command in (survey, name):
        command.add_argument("model", type=Path, metavar="MODEL", help="a saved model, or dinov2-small-v3")
        command.add_argument("images", type=Path, metavar="IMAGES", help="image folder or tar, or activation store")

    export = commands.add_parser("export", help="write a model for another SAE library")
    export.add_argument("model", type=Path, metavar="MODEL")
    export.add_argument("--format", dest="format_name", required=True, choices=("saelens", "overcomplete"))

    for command in (extract, fit, explore, survey, export):
        command.add_argument("--out", type=Path, required=True, metavar="DIR")
    for command in (extract, fit):
        command.add_argument("--precision", choices=("auto", "float32", "bfloat16"), help="(default auto)")
        _add_extraction_options(command)
    for command in (extract, fit, explain, survey, name):
        command.add_argument("--device", help="cpu, cuda, mps (default: the best one present)")
    return parser


def _run(command: str, options: dict) -> None:
    if command == "init":
        from asae.study.scaffold import create_study

        create_study(**options)
        print(f"Wrote a study to {options['folder']}. Go there and run: dvc repro")
        return
    from asae import commands
    from asae.runtime.progress import show_log

    show_log()
    getattr(commands, command)(options.pop("input", None) or options.pop("model"), **options)


def main(arguments: Sequence[str] | None = None) -> int:
    options = {name: value for name, value in vars(_parser().parse_args(arguments)).items() if value is not None}
    return exit_status(lambda: _run(options.pop("command"), options))


if __name__ == "__main__":
    sys.exit(main())
