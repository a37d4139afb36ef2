"""Progress bars that stay out of the way of quick work and of logs."""

import logging
import os
import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str, *, total: int | None = None, show: bool = True) -> "tqdm[T]":
    # Redrawing costs a line in a log or a notebook, so there it happens less often.
    delay, interval = (1, 0.2) if sys.stderr.isatty() else (5, 5)
    return tqdm(
        items,
        desc=label,
        total=total,
        disable=not (show and os.environ.get("RANK", "0") == "0"),
        delay=delay,
        mininterval=interval,
        maxinterval=60,
        ncols=90,
    )


def tell(text: str) -> None:
    """What the user should check, whether or not the log is shown."""
    if os.environ.get("RANK", "0") == "0":
        tqdm.write(text, file=sys.stderr)


class _AboveBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(self.format(record), file=sys.stderr)


def show_log() -> None:
    """Print the package's messages to standard error."""
    log = logging.getLogger("asae")
    if not log.handlers:
        log.addHandler(_AboveBars())
        log.setLevel(logging.INFO)
