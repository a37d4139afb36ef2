"""Run one long job in this process, or on every rank that a launcher such as `torchrun` starts."""

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import cloudpickle
import psutil

from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.lifetime import end_with


def launch(job: Callable[[], object], launcher: Sequence[str], scratch: Path) -> None:
    if not launcher:
        job()
        return
    scratch.mkdir(parents=True, exist_ok=True)
    (scratch / "job.pickle").write_bytes(cloudpickle.dumps((os.getpid(), job)))
    # `torchrun` must be this environment's, even when the notebook was opened by hand.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    command = [*launcher, "-m", __name__, str(scratch / "job.pickle")]
    if status := subprocess.run(command, env=os.environ | {"PATH": path}, check=False).returncode:
        raise InputError(f"compute.launcher={list(launcher)} ended with status {status}. Its output gives the cause.")


if __name__ == "__main__":
    owner, job = cloudpickle.loads(Path(sys.argv[1]).read_bytes())
    if owner in [parent.pid for parent in psutil.Process().parents()]:  # not so on another machine
        end_with(owner)
    job()
    distributed.barrier()
