"""The record of what computed a profile's results, and which of its files git publishes."""

import subprocess
from pathlib import Path

from asae.figures.disclaimer import disclaimer
from asae.runtime.files import read_json, write_bytes, write_json
from asae.runtime.machine import describe_hardware, package_versions
from asae.study.layout import Study

_SOURCES = ("src", "notebooks", "profiles", "dvc.yaml")


def git(root: Path, *arguments: str) -> str:
    """Its output, which is empty where there is no repository or no git."""
    if not (root / ".git").exists():
        return ""
    try:
        done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, check=False)
        return done.stdout.decode(errors="replace").strip()
    except FileNotFoundError:
        return ""


def record_stage(study: Study, stage: str, seconds: float) -> None:
    # Kept with the data, so that times from another machine's committed record are never added in.
    log = study.data / "stages.json"
    stages = read_json(log) or {}
    stages[stage] = {
        "commit": git(study.root, "rev-parse", "--verify", "-q", "HEAD") or None,
        "uncommitted_changes": bool(git(study.root, "status", "--porcelain", "--", *_SOURCES)),
        "hardware": describe_hardware(),
        "seconds": round(seconds, 1),
        # A rerun reuses finished fits, so only this sum shows what the results cost.
        "seconds_over_all_runs": round(seconds + stages.get(stage, {}).get("seconds_over_all_runs", 0), 1),
    }
    write_json(log, stages)
    record = {
        "profile": study.name,
        "hardware": " and ".join(sorted({entry.get("hardware", describe_hardware()) for entry in stages.values()})),
        "versions": package_versions(),
        "minutes": round(sum(entry["seconds_over_all_runs"] for entry in stages.values()) / 60, 1),
        "stages": dict(sorted(stages.items())),
        "parameters": study.params.model_dump(exclude_none=True),
    }
    write_json(study.figures / "record.json", record | ({"own_images": True} if study.ran_on_own_images() else {}))


def published_files(root: Path, folder: Path) -> list[str]:
    """The outputs in `folder` that may be linked. Where git publishes it, those that git ignores would be dead."""
    found = [*folder.glob("*.*"), *folder.glob("notebooks/*.ipynb"), *folder.glob("*/index.html")]
    names = sorted(path.relative_to(folder).as_posix() for path in found)
    is_published = not git(root, "check-ignore", str(folder))
    ignored = git(root, "-C", str(folder), "check-ignore", *names).splitlines() if is_published else []
    return [name for name in names if name not in ignored]


def write_index(study: Study) -> None:
    """In place of the report, for a study from before that stage."""
    names = [name for name in published_files(study.root, study.figures) if name != "README.md"]
    lines = [f"# Results of the `{study.name}` profile", disclaimer(study.name).strip()]
    lines += ["Pictures with OpenMoji objects are CC BY-SA 4.0 (objects by [OpenMoji](https://openmoji.org))."]
    lines += ["\n".join(f"- [{name}]({name})" for name in names)]
    lines += [f"![{Path(name).stem}]({name})" for name in names if name.endswith(".png")]
    write_bytes(study.figures / "README.md", ("\n\n".join(filter(None, lines)) + "\n").encode())
