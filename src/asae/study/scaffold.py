"""Set a study up: copy the pipeline into a folder, and choose what it runs."""

import json
import re
import shutil
from pathlib import Path

from asae.errors import InputError
from asae.runtime.code_identity import PACKAGE
from asae.runtime.files import write_bytes
from asae.study.profile import load_profile
from asae.study.results import NO_IMAGES, find_profile

_PARTS = (
    "notebooks",
    "profiles",
    "data/paper-numbers",
    "data/images/README.txt",
    "data/open-photos/demo",
    "data/open-photos/metadata.csv",
    "data/open-photos/README.md",
    "data/reference/demo.csv",
    "dvc.yaml",
    ".dvc/config",
    ".dvcignore",
)
_GITIGNORE = """\
/data/*/*
!/data/paper-numbers/*
!/data/open-photos/*
!/data/reference/*
!/data/images/README.txt
!/data/*/results/
/data/*/results/*
!/data/*/results/metrics.json
/.dvc/*
!/.dvc/config
.ipynb_checkpoints/
__pycache__/
"""
_WITHOUT_GIT = "# Written because this folder is not a git repository.\n[core]\n    no_scm = true\n"


def create_study(folder: Path, profile: str = "demo") -> None:
    if folder.exists() and (not folder.is_dir() or {entry.name for entry in folder.iterdir()} - {".git", ".DS_Store"}):
        raise InputError(f"{folder} is not empty, so no study was written. Choose a new or empty folder.")
    # A wheel carries the pipeline inside the package; an editable install finds it in the checkout.
    template = PACKAGE / "study" / "template"
    template = template if template.is_dir() else PACKAGE.parents[1]
    for part in _PARTS:
        (folder / part).parent.mkdir(parents=True, exist_ok=True)
        if (template / part).is_dir():
            shutil.copytree(
                template / part, folder / part, ignore=shutil.ignore_patterns(".*"), copy_function=shutil.copyfile
            )
        else:
            shutil.copyfile(template / part, folder / part)
    (folder / ".gitignore").write_text(_GITIGNORE)
    write_selection(folder, profile, "")


def write_selection(root: Path, profile: str, images: str) -> None:
    """Check the choice, then record it."""
    profile = find_profile(root, profile)
    load_profile(root / "profiles" / f"{profile}.yaml")
    folder = Path(images or NO_IMAGES).expanduser().as_posix()
    if images and not (root / folder).is_dir():
        raise InputError(f"IMAGES={images} is not a folder.")

    def scalar(text: str) -> str:
        is_plain = re.fullmatch(r"[a-z]+(/[a-z]+)*", text) and text not in ("true", "false", "null")
        return text if is_plain else json.dumps(text, ensure_ascii=False)

    lines = [
        "# What `dvc repro` runs. `make figures PROFILE=name IMAGES=folder` rewrites this file.",
        f"profile: {scalar(profile)}  # a file in profiles/",
        f"images: {scalar(folder)}  # your own pictures; while {NO_IMAGES} has none, the profile's are used",
    ]
    write_bytes(root / "params.yaml", "".join(f"{line}\n" for line in lines).encode())
    tell_dvc_about_git(root)


def tell_dvc_about_git(root: Path) -> None:
    """DVC refuses a folder that git doesn't track, such as a ZIP download, unless told so."""
    local, has_git = root / ".dvc" / "config.local", (root / ".git").exists()
    if not has_git and not local.exists():
        write_bytes(local, _WITHOUT_GIT.encode())
    elif has_git and local.is_file() and local.read_bytes() == _WITHOUT_GIT.encode():
        local.unlink()
