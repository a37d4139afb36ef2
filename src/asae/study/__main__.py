"""For `dvc.yaml` and the Makefile."""

import os
import sys

from asae.errors import InputError, exit_status
from asae.study import run
from asae.study.results import Study, find_root
from asae.study.scaffold import write_selection
from asae.study.stamp import write_stamp


def main() -> None:
    # From the environment, so that no shell ever parses a user's folder name.
    profile, images, method, stages = (os.environ.get(name, "") for name in ("PROFILE", "IMAGES", "METHOD", "STAGE"))
    match sys.argv[1:]:
        case ["stamp"]:
            write_stamp(Study())
        case ["run", stage]:
            run.run_stage(Study(), stage)
        case ["select"]:
            write_selection(find_root(), profile or "demo", images)
        case ["plan"]:
            from asae.study.plan import plan  # it alone needs torch

            print(plan(Study(profile, images=images)))
        case ["method"]:
            run.run_method(Study(), method, stages.split())
            run.redraw(Study())
        case ["redraw" | "compare" as command]:
            from asae.report.reproduction import compare

            if command == "redraw":
                run.redraw(Study(profile))
            print(compare(Study(profile)))
        case _:
            raise InputError("Give one of: stamp, run STAGE, select, plan, method, redraw, compare.")


if __name__ == "__main__":
    sys.exit(exit_status(main))
