"""`asae extract`"""

from pathlib import Path
from typing import Any

from asae.activations import extraction
from asae.commands.report import say


def extract(images: Path, out: Path, **options: Any) -> None:
    store = extraction.extract(images, out=out, **options)
    say(f"Wrote {store!r} to {out}. Unreadable pictures skipped: {len(store.skipped)}.")
