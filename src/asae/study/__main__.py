"""What `dvc.yaml` and the Makefile call: `inputs`, `run NOTEBOOK`, `select`, `plan`, `redraw` and `compare`."""

import os
import sys

from asae.errors import InputError, exit_status
from asae.study.layout import Study
from asae.study.selection import allow_dvc_without_git, find_root, let_dvc_use_git, write_selection


def main() -> None:
    # From the environment, so that no shell ever parses a user's folder name.
    profile, images = os.environ.get("PROFILE"), os.environ.get("IMAGES", "")
    # Each command imports its own part, because most of them start in less time than torch does.
    match sys.argv[1:]:
        case ["run", notebook]:
            # jsonschema would spend two seconds a stage on a grammar for a format that notebooks don't use.
            sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
            from asae.study.runner import run_stage

            run_stage(notebook)
        case ["inputs"]:
            from asae.study.inputs import write_inputs

            write_inputs(Study())
        case ["select"]:
            from asae.study.reproduction import keep_downloaded_results

            write_selection(root := find_root(), profile or "demo", images)
            allow_dvc_without_git(root)
            let_dvc_use_git(root)
            keep_downloaded_results(Study())
        case ["plan"]:
            from asae.study.plan import print_plan

            print_plan(profile, images)
        case ["redraw"]:
            from asae.study.reproduction import compare, keep_downloaded_results
            from asae.study.runner import redraw

            keep_downloaded_results(study := Study(profile))
            redraw(study)
            print(compare(study))
        case ["compare"]:
            from asae.study.reproduction import compare

            print(compare(Study()))
        case _:
            raise InputError("Give one of: inputs, run NOTEBOOK, select, plan, redraw, compare.")


if __name__ == "__main__":
    sys.exit(exit_status(main))
