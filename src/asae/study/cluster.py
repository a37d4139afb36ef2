"""A Dask cluster as a joblib backend."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from pathlib import Path
from typing import Any

from joblib import ParallelBackendBase

from asae.errors import InputError


class DaskBackend(ParallelBackendBase):
    """Hands every job to Dask's scheduler.

    joblib's own Dask backend computes in the caller's process while the cluster has one worker, refuses one whose
    workers are still queued, and waits for ever on a job that the scheduler gave up on.
    """

    supports_retrieve_callback = True

    def __init__(self, client: Any) -> None:
        super().__init__(nesting_level=0)
        self.executor = client.get_executor(pure=False)

    def effective_n_jobs(self, n_jobs: int) -> int:
        return 2  # only has to exceed 1, as all jobs are dispatched at once

    def submit(self, func: Callable[[], Any], callback: Callable[[Future[Any]], None]) -> Future[Any]:
        future = self.executor.submit(func)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        return future.result()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        self.executor.shutdown(wait=False)


@cache
def connect(address: str, root: Path) -> Any:
    """`address` is a scheduler's address, its JSON file, or "local" for a new cluster here with no workers yet."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("compute.dask needs Dask: pip install 'archetypal-sae[dask]'.") from None
    where: dict[str, Any] = {"address": address}
    if address == "local":
        # Dask would count the mapped store as a worker's own memory, and kill the worker for it.
        where = {"n_workers": 0, "threads_per_worker": 1, "memory_limit": 0, "host": "127.0.0.1"}
        where["dashboard_address"] = None
    elif address.endswith(".json"):
        if not (file := root / Path(address).expanduser()).is_file():
            raise InputError(f"compute.dask names the scheduler file {address}, which does not exist.")
        where = {"scheduler_file": str(file)}
    try:
        client = Client(**where, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"compute.dask: no Dask scheduler answers at {address} ({error}).") from None
    if any(threads > 1 for threads in client.nthreads().values()):
        client.close()
        raise InputError("compute.dask: each worker must run one job at a time. Start them with --nthreads 1.")
    return client
