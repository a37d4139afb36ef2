"""Ask git about the folder that a study lies in."""

import subprocess
from pathlib import Path


def git(root: Path, *arguments: str) -> str:
    """Its output, which is empty where there is no repository or no git."""
    if not (root / ".git").exists():
        return ""
    try:
        done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, check=False)
        return done.stdout.decode(errors="replace").strip()
    except FileNotFoundError:
        return ""


def published_files(root: Path, folder: Path) -> list[str]:
    """The outputs in `folder` that may be linked. Where git publishes it, those that git ignores would be dead."""
    found = [*folder.glob("*.*"), *folder.glob("notebooks/*.ipynb"), *folder.glob("*/index.html")]
    names = sorted(path.relative_to(folder).as_posix() for path in found)
    is_published = not git(root, "check-ignore", str(folder))
    ignored = git(root, "-C", str(folder), "check-ignore", *names).splitlines() if is_published else []
    return [name for name in names if name not in ignored]
