"""Run each measurement in a process of its own, so that its memory and threads are its own too."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import psutil

Row = dict[str, Any]


class Measured(NamedTuple):
    value: Any
    megabytes: int  # peak private memory beyond the imports; mapped files are left out


def _private_bytes() -> int:
    memory = psutil.Process().memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def _watched(function: Callable[..., Any], *arguments: Any) -> Measured:
    samples, finished = [_private_bytes()], threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            samples.append(_private_bytes())

    threading.Thread(target=watch, daemon=True).start()
    value = function(*arguments)
    finished.set()
    return Measured(value, round((max(*samples, _private_bytes()) - samples[0]) / 1e6))


def isolated(function: Callable[..., Any], *arguments: Any) -> Measured:
    # Forking saves the imports. It is safe because this process never computes, and so starts no threads.
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_watched, function, *arguments).result()


def seconds(action: Callable[[], Any], repeats: int = 1, warm_up: int = 0) -> float:
    for _ in range(warm_up):
        action()
    started = time.perf_counter()
    for _ in range(repeats):
        action()
    return (time.perf_counter() - started) / repeats


def verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else 'missed'}"
