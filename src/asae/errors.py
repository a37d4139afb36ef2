"""Errors that users can put right themselves, and how a command reports them."""

import sys
from collections.abc import Callable


class InputError(ValueError):
    """A file, name or parameter is wrong. The message gives the cause and the way out."""


def exit_status(command: Callable[[], None]) -> int:
    """Run a command. A user's error gives one message and no traceback; a bug keeps its traceback."""
    try:
        command()
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        return 130
    return 0
