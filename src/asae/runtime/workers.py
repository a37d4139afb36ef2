"""Run independent jobs side by side through joblib: in local processes, or on a Dask cluster."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, Literal, TypeVar

import joblib
import torch
from filelock import BaseFileLock, FileLock, Timeout
from threadpoolctl import ThreadpoolController

from asae.errors import InputError
from asae.runtime.devices import capacity, pick_device
from asae.runtime.lifetime import start_worker
from asae.runtime.machine import available_memory
from asae.runtime.private import let_worker_grow
from asae.runtime.progress import progress

T = TypeVar("T")
# What a process holds once it has imported torch and scikit-learn.
WORKER_BYTES = 600e6
# A small fit leaves a GPU idle between its kernels, and most of the scoring is the host's work.
WORKERS_A_GPU = 4
log = logging.getLogger("asae")
_held_gpus: list[BaseFileLock] = []


@dataclass
class Workers:
    """The settings are those of a profile's `compute`."""

    root: Path = Path()
    device: str = "auto"
    workers: int | Literal["auto"] = "auto"
    threads: int = 1  # for each job
    dask: str | None = None
    launcher: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._memory = available_memory()  # before any worker of ours holds some

    def count(self, job_bytes: float = 0) -> int:
        """Local workers: as many as the profile says, or as the cores, the GPUs and the free memory allow."""
        if self.workers != "auto":
            return self.workers
        by_memory = int(0.8 * self._memory / (WORKER_BYTES + job_bytes))
        by_host = max(1, min(joblib.cpu_count() // self.threads, by_memory))
        if (device := pick_device(self.device)).type == "cpu":
            return by_host
        # Half of a GPU is left for the tokens.
        sharing = max(1, min(WORKERS_A_GPU, int(capacity(device) / 2 / (WORKER_BYTES + job_bytes))))
        gpus = torch.cuda.device_count() if _may_choose_gpu(self.device) else 1
        return max(gpus, min(by_host, gpus * sharing)) if device.type == "cuda" else 1

    def map(
        self,
        function: Callable[..., T],
        jobs: Sequence[tuple[Any, ...]],
        label: str,
        job_bytes: float = 0,
        advice: str = "lower compute.workers",
    ) -> list[T]:
        """`function(*job)` for each job, in order. Jobs that a dead worker took with it run again."""
        results: dict[int, T] = {}
        fruitless = 0
        with progress(jobs, label) as bar:
            while waiting := {index: job for index, job in enumerate(jobs) if index not in results}:
                try:
                    for index, result in self._finished(function, waiting, job_bytes):
                        results[index], fruitless = result, 0
                        bar.update()
                except Exception as error:
                    if not _worker_died(error):
                        raise
                    if (fruitless := fruitless + 1) == 3:
                        raise MemoryError(
                            "Workers keep being killed, most likely for lack of memory. Finished fits are kept: "
                            f"{advice} and run the same command again."
                        ) from None
                    log.warning("A worker was killed. Starting its jobs again.")
        return [results[index] for index in range(len(jobs))]

    def _finished(
        self, function: Callable[..., T], jobs: dict[int, tuple[Any, ...]], job_bytes: float
    ) -> Iterator[tuple[int, T]]:
        calls = (joblib.delayed(_work)(index, self.device, self.threads, function, job) for index, job in jobs.items())
        if self.dask:
            client = connect(self.dask, self.root)
            if self.dask == "local":
                client.cluster.scale(self.count(job_bytes))
            config = joblib.parallel_config(DaskBackend(client))
        else:
            count = self.count(job_bytes)
            start = {"initializer": start_worker, "initargs": (os.getpid(),)}
            config = joblib.parallel_config("loky", n_jobs=count, inner_max_num_threads=self.threads, **start)
        with config:
            yield from joblib.Parallel(return_as="generator_unordered", batch_size=1, pre_dispatch="all")(calls)


def _worker_died(error: Exception) -> bool:
    return isinstance(error, BrokenProcessPool) or type(error).__name__ == "KilledWorker"


def _work(index: int, device: str, threads: int, function: Callable[..., T], job: tuple[Any, ...]) -> tuple[int, T]:
    let_worker_grow()
    if _may_choose_gpu(device):
        torch.cuda.set_device(_free_gpu())
    with limited_threads(threads):
        return index, function(*job)


def _may_choose_gpu(device: str) -> bool:
    return device in ("auto", "cuda") and pick_device(device).type == "cuda"


@cache
def _free_gpu() -> int:
    """Claim a place on the emptiest GPU, for this process's life. A killed worker's place goes to its successor."""
    count = torch.cuda.device_count()
    for place, index in product(range(WORKERS_A_GPU), range(count)):
        name = f"asae-gpu-{torch.cuda.get_device_properties(index).uuid}-{place}.lock"
        lock = FileLock(Path(tempfile.gettempdir(), name), timeout=0, thread_local=False)
        with suppress(Timeout, PermissionError):
            lock.acquire()
            _held_gpus.append(lock)
            return index
    return os.getpid() % count  # more workers than places


@cache
def _thread_pools() -> ThreadpoolController:
    import sklearn  # noqa: F401  It brings thread pools of its own, which must be loaded to be found.

    return ThreadpoolController()


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Sums are split by thread, so the same count gives the same bytes in any process."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with _thread_pools().limit(limits=count):
            yield
    finally:
        torch.set_num_threads(before)


class DaskBackend(joblib.ParallelBackendBase):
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
