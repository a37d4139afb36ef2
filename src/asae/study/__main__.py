"""What `dvc.yaml` and the Makefile call: `run NOTEBOOK`, and `select`, which reads PROFILE and IMAGES."""

import os
import sys

from asae.errors import exit_status
from asae.study.selection import find_root, write_selection


def main() -> None:
    if sys.argv[1] == "run":
        # jsonschema would spend two seconds a stage on a grammar for a format that notebooks don't use.
        sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
        from asae.study.runner import run_stage

        run_stage(sys.argv[2])
    else:
        # From the environment, so that no shell ever parses a user's folder name.
        write_selection(find_root(), os.environ.get("PROFILE") or "demo", os.environ.get("IMAGES", ""), "src/asae")


if __name__ == "__main__":
    sys.exit(exit_status(main))
