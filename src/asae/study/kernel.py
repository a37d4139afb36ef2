"""The Jupyter kernel that stages run in: this interpreter, quick to start and to stop.

It is run by its path, so that the package counts as imported only when the notebook imports it.
"""

import gc
import json
import multiprocessing
import os
import sys
import warnings
from pathlib import Path
from typing import NoReturn

NAME = "asae-stage"
# By default glibc hands each step's freed arrays back to the system, and page faults take a sixth of a small fit.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}


def install_kernel(folder: Path, has_fits: bool) -> str:
    """A user's `python3` kernelspec may point at another environment, so it is never used."""
    start = f"import runpy; runpy.run_path({__file__!r})['serve']({has_fits})"
    # The trackers free the workers' semaphores after the kernel has gone, and need not say so.
    argv = [sys.executable, "-W", "ignore:resource_tracker", "-c", start, "-f", "{connection_file}"]
    argv += ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
    spec = folder / "kernels" / NAME / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": argv, "env": _KEEP_FREED_MEMORY, "language": "python"}))
    os.environ["JUPYTER_PATH"] = str(folder)
    # A backend set for scripts would keep the pictures out of the notebook.
    os.environ.pop("MPLBACKEND", None)
    return NAME


def _prepare_workers() -> None:
    """Workers then fork from a process that imported torch while the kernel did, and share its pages."""
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["asae.study.lab"])
    forkserver.ensure_running()
    from joblib.externals.loky.backend.context import set_start_method

    set_start_method("forkserver")


def serve(has_fits: bool) -> None:
    gc.set_threshold(100_000)  # takes a second off importing torch
    warnings.filterwarnings("ignore", message="IProgress not found")  # bars are text here
    if has_fits and sys.platform == "linux":
        _prepare_workers()
    from ipykernel import ipkernel, kernelapp

    class StageKernel(ipkernel.IPythonKernel):
        def do_shutdown(self, restart: bool) -> NoReturn:
            """ipykernel would wait for the workers' helper processes, which are waiting for it."""
            for worker in multiprocessing.active_children():
                worker.kill()
            os._exit(0)

    kernelapp.launch_new_instance(kernel_class=StageKernel)
