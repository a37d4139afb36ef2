"""Copy the pipeline into a new study."""

import shutil
from pathlib import Path

from asae.errors import InputError
from asae.runtime.code_identity import PACKAGE
from asae.study.selection import allow_dvc_without_git, write_selection

_PARTS = (
    "notebooks",
    "profiles",
    "data/paper-numbers",
    "data/images/README.txt",
    "dvc.yaml",
    ".dvc/config",
    ".dvcignore",
)
_GITIGNORE = """\
/data/*/*
!/data/paper-numbers/*
!/data/images/README.txt
!/data/*/results/
/data/*/results/*
!/data/*/results/metrics.json
/dvc_plots/
/.dvc/*
!/.dvc/config
.ipynb_checkpoints/
"""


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
    allow_dvc_without_git(folder)
    write_selection(folder, profile, "")
