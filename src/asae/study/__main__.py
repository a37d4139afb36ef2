"""For `dvc.yaml` and the Makefile: `inputs`, `run NOTEBOOK`, `select`, `plan`, `method`, `redraw` and `compare`."""

import os
import sys

from asae.errors import InputError, exit_status
from asae.study.paths import Study, find_root
from asae.study.scaffold import allow_dvc_without_git, let_dvc_use_git, write_selection


def main() -> None:
    # From the environment, so that no shell ever parses a user's folder name.
    profile, images = os.environ.get("PROFILE"), os.environ.get("IMAGES", "")
    # Each command imports its own part, because most of them start in less time than torch does.
    match sys.argv[1:]:
        case ["run", notebook]:
            from asae.study.running import run_stage

            run_stage(notebook)
        case ["inputs"]:
            from asae.study.stages import write_inputs

            write_inputs(Study())
        case ["select"]:
            from asae.report.reproduction import keep_downloaded_results

            write_selection(root := find_root(), profile or "demo", images)
            allow_dvc_without_git(root)
            let_dvc_use_git(root)
            keep_downloaded_results(Study())
        case ["plan"]:
            from asae.study.plan import print_plan

            print_plan(profile, images)
        case ["method"]:
            from asae.study.running import redraw, run_method

            method, stages, backbone = (os.environ.get(name, "") for name in ("METHOD", "STAGE", "BACKBONE"))
            run_method(Study(), method, stages.split(), backbone)
            redraw(Study())
        case ["redraw"]:
            from asae.report.reproduction import compare, keep_downloaded_results
            from asae.study.running import redraw

            keep_downloaded_results(study := Study(profile))
            redraw(study)
            print(compare(study))
        case ["compare"]:
            from asae.report.reproduction import compare

            print(compare(Study()))
        case _:
            raise InputError("Give one of: inputs, run NOTEBOOK, select, plan, method, redraw, compare.")


if __name__ == "__main__":
    sys.exit(exit_status(main))
