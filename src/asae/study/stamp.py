"""Digests of what `deps` cannot name: the package, wherever it is installed, and folders that settings name."""

from collections.abc import Iterable
from pathlib import Path

from asae.errors import InputError
from asae.images.folder import source_files
from asae.runtime.code_identity import PACKAGE, STEPS, logic_of
from asae.runtime.files import digest, file_sha256, write_json
from asae.runtime.settings_files import require_utf8
from asae.study.results import Study, read_selection
from asae.study.scaffold import tell_dvc_about_git


def _code(*folders: str) -> str:
    files = sorted(file for folder in folders for file in (PACKAGE / folder).glob("[!.]*.*"))
    return digest([logic_of(file) if file.suffix == ".py" else file_sha256(file) for file in files])


def _versions(files: Iterable[Path]) -> str:
    """No edit can keep a file's change date. A copy has another too, and its stage then finds that nothing changed."""
    return digest(
        [(file.name, (status := file.stat()).st_size, status.st_ctime_ns) for file in files if file.is_file()]
    )


def _pictures(folder: Path | None) -> str | None:
    return digest(names := source_files(folder), _versions(folder / name for name in names)) if folder else None


def write_stamp(study: Study) -> None:
    if (typed := read_selection(study.root)[0]) != study.name:
        raise InputError(
            f"params.yaml says `profile: {typed}`. DVC needs its file's spelling: `profile: {study.name}`."
        )
    require_utf8(study.root / "profiles" / f"{study.name}.yaml")
    tell_dvc_about_git(study.root)
    p, own_methods = study.params, {}
    if p.methods:  # which spares the others importing torch
        from asae.study.own_methods import check_own_methods

        own_methods = check_own_methods(study)
    models = filter(None, (study.local_model(entry.name) for entry in p.extraction.backbones))
    stamps = {
        "code": [_code("", *STEPS, "figures", "study"), p.compute.device],  # the rest of `compute` changes no result
        "pages": _code("explorer", "uses", "report"),
        "images": _pictures(study.own_images()),
        "objects": _pictures(study.users_path(p.identifiability.objects) if p.identifiability.objects else None),
        "models": [_versions(sorted(folder.iterdir())) for folder in models],
        "methods": [p.ours, own_methods],  # DVC fails on a key that a profile lacks, and these are optional
    }
    (study.data / "stamp").mkdir(parents=True, exist_ok=True)
    for name, content in stamps.items():
        write_json(study.data / "stamp" / name, content)
