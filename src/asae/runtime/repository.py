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
