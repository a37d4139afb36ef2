"""End a helper process when the process that it works for has gone, however that ended."""

import gc
import os
import threading
import time
from contextlib import suppress

import psutil


def end_with(pid: int) -> None:
    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            owner = psutil.Process(pid)
            while owner.is_running() and owner.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)  # writes are atomic, so nothing needs tidying

    threading.Thread(target=watch, daemon=True).start()


def start_worker(owner: int) -> None:
    gc.set_threshold(100_000)  # takes a second off importing torch
    end_with(owner)
