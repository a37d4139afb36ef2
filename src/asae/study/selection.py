"""`params.yaml`: which profile runs, and on which images."""

import json
import re
from pathlib import Path

from asae.errors import InputError
from asae.images.folder import folder_digest, has_linked_folders
from asae.runtime.files import write_bytes
from asae.study.profile import load_profile
from asae.study.typed import read_yaml

# While this folder has no pictures, the profile's own are used.
NO_IMAGES = "data/images"
# A dvc.yaml from version 0.1 takes these from params.yaml too.
_OLDER_KEYS = ("linked", "package")
_WITHOUT_GIT = "# Written because this folder is not a git repository.\n[core]\n    no_scm = true\n"


def find_root() -> Path:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / "dvc.yaml").is_file() and (folder / "profiles").is_dir():
            return folder
    raise InputError("This is not a study: no dvc.yaml and profiles/ here or above. Make one with `asae init DIR`.")


def check_profile_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]*", name) or name in ("images", "paper-numbers"):
        raise InputError(f"profile {name!r} cannot name a folder under data/. Use letters, digits, - and _.")
    return name


def find_profile(root: Path, typed: str) -> str:
    """The profile's name as its file spells it."""
    names = sorted(path.stem for path in (root / "profiles").glob("*.yaml"))
    alike = [name for name in names if name.casefold() == typed.strip().casefold().removesuffix(".yaml")]
    return check_profile_name(alike[0] if alike and typed not in names else typed)


def read_selection(root: Path) -> tuple[str, str]:
    params = read_yaml(root / "params.yaml")
    if not isinstance(params, dict) or params.get("profile") is None:
        raise InputError("params.yaml names no profile. It needs a line such as `profile: demo`.")
    if odd := sorted(map(str, params.keys() - {"profile", "images", *_OLDER_KEYS})):
        raise InputError(f"params.yaml holds profile and images; check {', '.join(odd)}. Other keys go in the profile.")
    return str(params["profile"]), str(params.get("images") or NO_IMAGES)


def write_selection(root: Path, profile: str, images: str, package: str = "src/asae") -> None:
    """Check the choice, then record it. `package` is recorded only for a dvc.yaml that refers to it."""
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
    if b"${package}" in (root / "dvc.yaml").read_bytes():
        linked = folder_digest(root / folder) if has_linked_folders(root / folder) else ""
        lines += [f'linked: "{linked}"', f"package: {scalar(package)}"]
    write_bytes(root / "params.yaml", "".join(f"{line}\n" for line in lines).encode())


def allow_dvc_without_git(root: Path) -> None:
    """DVC refuses a folder that git doesn't track, such as a ZIP download, unless told so."""
    local = root / ".dvc" / "config.local"
    if not (root / ".git").exists() and not local.exists():
        write_bytes(local, _WITHOUT_GIT.encode())


def let_dvc_use_git(root: Path) -> None:
    """Take that back once the folder has become a repository."""
    local = root / ".dvc" / "config.local"
    if (root / ".git").exists() and local.is_file() and local.read_bytes() == _WITHOUT_GIT.encode():
        local.unlink()
