"""Each profile's index page, and the record of what produced its outputs. No stage depends on either."""

import json
import subprocess
from pathlib import Path

from asae.figures.disclaimer import disclaimer
from asae.runtime.files import write_bytes, write_json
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
    stages = json.loads(log.read_bytes()) if log.exists() else {}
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
    write_json(study.figures / "record.json", record)
    summary = f"Computed in {record['minutes']} minutes on {record['hardware']}."
    write_bytes(study.figures / "README.md", _index_page(study, summary).encode())


def _index_page(study: Study, summary: str) -> str:
    found = [*study.figures.glob("*.*"), *study.figures.glob("notebooks/*.ipynb"), *study.figures.glob("*/index.html")]
    names = sorted(path.relative_to(study.figures).as_posix() for path in found)
    # In a folder that git publishes, files that it ignores would be dead links.
    is_published = not git(study.root, "check-ignore", str(study.figures))
    ignored = git(study.root, "-C", str(study.figures), "check-ignore", *names).splitlines() if is_published else []
    names = [name for name in names if name not in ignored]

    def links(stem: str) -> str:
        return " · ".join(f"[{Path(name).suffix[1:]}]({name})" for name in names if Path(name).stem == stem)

    lines = [
        f"# Results of the `{study.name}` profile",
        f"{disclaimer(study.name)}Written by `dvc repro`. {summary}",
        "[record.json](record.json) has each stage's commit, and the versions and parameters.",
        "Pictures with OpenMoji objects are CC BY-SA 4.0 (objects by [OpenMoji](https://openmoji.org)).",
    ]
    copies = [name for name in ignored if Path(name).with_suffix(".png").as_posix() in names]
    private = [name for name in ignored if name not in copies]
    for reason, left_out in (("they show photographs", private), ("they are large and have a PNG", copies)):
        if left_out:
            lines.append(f"Not in git, because {reason}: {', '.join(f'`{name}`' for name in left_out)}.")
    tables = [Path(name).stem for name in names if name.endswith(".md") and name != "README.md"]
    lines += ["## Claims and tables", "\n".join(f"- {stem}: {links(stem)}" for stem in tables), "## Figures"]
    for name in names:
        if name.endswith(".png"):
            lines += [f"### {Path(name).stem}", f"![{Path(name).stem}]({name})", links(Path(name).stem)]
    pages = [f"- [{name}]({name})" for name in names if name.endswith((".ipynb", ".html"))]
    return "\n\n".join([*lines, "## Executed notebooks and explorer", "\n".join(pages)]) + "\n"
