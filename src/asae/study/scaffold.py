"""Copy the pipeline into a new study."""

import compileall
import shutil
from pathlib import Path

from asae.errors import InputError
from asae.runtime.code_identity import PACKAGE
from asae.study.selection import write_selection

_PARTS = (
    "notebooks",
    "profiles",
    "data/paper-numbers",
    "data/images/README.txt",
    "dvc.yaml",
    ".dvc/config",
    ".dvcignore",
)
_GITIGNORE = "/data/*\n!/data/paper-numbers/\n/dvc_plots/\n/.dvc/*\n!/.dvc/config\n.ipynb_checkpoints/\n"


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
    # DVC watches the installed package, and would take bytecode that appears later for a change.
    compileall.compile_dir(PACKAGE, quiet=2)
    write_selection(folder, profile, "", PACKAGE.as_posix())
