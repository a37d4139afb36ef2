"""`params.yaml`: which profile runs, on which images, with the package from where."""

import json
import re
from pathlib import Path

from asae.errors import InputError
from asae.images.folder import folder_digest, has_linked_folders
from asae.runtime.files import write_bytes
from asae.study.profile import load_profile, read_yaml

# DVC needs some path to watch even when the profile brings its own images.
NO_IMAGES = "data/images"


def find_root() -> Path:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / "dvc.yaml").is_file() and (folder / "profiles").is_dir():
            return folder
    raise InputError("This is not a study: no dvc.yaml and profiles/ here or above. Make one with `asae init DIR`.")


def check_profile_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]*", name) or name in ("images", "paper-numbers"):
        raise InputError(f"profile {name!r} cannot name a folder under data/. Use letters, digits, - and _.")
    return name


def read_selection(root: Path) -> tuple[str, str]:
    params = read_yaml(root / "params.yaml")
    keys = set(params) if isinstance(params, dict) else set()
    if odd := sorted(map(str, keys ^ {"profile", "images", "linked", "package"})):
        raise InputError(f"params.yaml holds profile, images, linked and package; check {', '.join(odd)}.")
    return str(params["profile"]), str(params["images"] or NO_IMAGES)


def write_selection(root: Path, profile: str, images: str, package: str) -> None:
    """Check the choice, then record it."""
    load_profile(root / "profiles" / f"{check_profile_name(profile)}.yaml")
    folder = Path(images or NO_IMAGES).expanduser().as_posix()
    if not (root / folder).is_dir():
        raise InputError(f"IMAGES={images} is not a folder.")

    def scalar(text: str) -> str:
        return text if re.fullmatch(r"[a-z]+(/[a-z]+)*", text) else json.dumps(text, ensure_ascii=False)

    linked = folder_digest(root / folder) if has_linked_folders(root / folder) else ""
    lines = [
        "# What `dvc repro` runs. `make figures PROFILE=… IMAGES=…` rewrites this file.",
        f"profile: {scalar(profile)}  # a file in profiles/",
        f"images: {scalar(folder)}  # your own pictures; while {NO_IMAGES} has none, the profile's are used",
        f'linked: "{linked}"  # a digest of the pictures if some lie in linked folders, which DVC cannot watch',
        f"package: {scalar(package)}  # the code that stages depend on",
    ]
    write_bytes(root / "params.yaml", "".join(f"{line}\n" for line in lines).encode())
