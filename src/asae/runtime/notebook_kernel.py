"""The Jupyter kernel that stages run in: this interpreter, quick to start and to stop.

It is run by its path, so that the package counts as imported only when the notebook imports it.
"""

import json
import multiprocessing
import os
import sys
import warnings
from pathlib import Path
from typing import NoReturn

NAME = "asae-stage"


def install_kernel(folder: Path, for_workers: str | None = None) -> str:
    """A user's `python3` kernelspec may point at another environment, so it is never used."""
    start = f"import runpy; runpy.run_path({__file__!r})['serve']({for_workers!r})"
    # The trackers free the workers' semaphores after the kernel has gone, and need not say so.
    argv = [sys.executable, "-W", "ignore:resource_tracker", "-c", start, "-f", "{connection_file}"]
    argv += ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
    spec = folder / "kernels" / NAME / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": argv, "language": "python"}))
    os.environ["JUPYTER_PATH"] = str(folder)
    # A backend set for scripts would keep the pictures out of the notebook.
    os.environ.pop("MPLBACKEND", None)
    return NAME


def _prepare_workers(module: str) -> None:
    """Workers then fork from a process that imported torch while the kernel did, and share its pages."""
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload([module])
    forkserver.ensure_running()
    from joblib.externals.loky.backend.context import set_start_method

    set_start_method("forkserver")


def serve(for_workers: str | None) -> None:
    warnings.filterwarnings("ignore", message="IProgress not found")  # bars are text here
    if for_workers and sys.platform == "linux":
        _prepare_workers(for_workers)
    from ipykernel import ipkernel, kernelapp

    class StageKernel(ipkernel.IPythonKernel):
        def do_shutdown(self, restart: bool) -> NoReturn:
            """ipykernel would wait for the workers' helper processes, which are waiting for it."""
            for worker in multiprocessing.active_children():
                worker.kill()
            os._exit(0)

    kernelapp.launch_new_instance(kernel_class=StageKernel)
