"""Errors that users can put right themselves, and how a command reports them."""

import builtins
import sys
from collections.abc import Callable

# By name, because a notebook's error reaches its runner as text.
_OF_INPUT = ("InputError", "UnreadableImageError", "ChannelsError", "InvalidParameterError")
_LESS_MEMORY = "Finished work is kept. Free some memory, or use a smaller batch or dictionary, or fewer workers."


class InputError(ValueError):
    """A file, name or parameter is wrong. The message gives the cause and the way out."""


def plain_cause(kind: str, message: str) -> str | None:
    """What to tell the user about an exception of this class, or None if it is a bug."""
    if kind == "OutOfMemoryError" or "can't allocate memory" in message or "out of memory" in message.lower():
        return f"Out of memory: {message.partition('. ')[0].strip()}. {_LESS_MEMORY}"
    if kind.endswith("MemoryError"):
        return message or f"Out of memory. {_LESS_MEMORY}"
    is_of_system = isinstance(found := getattr(builtins, kind, None), type) and issubclass(found, OSError)
    return message if kind in _OF_INPUT or is_of_system else None


def exit_status(command: Callable[[], None]) -> int:
    """Run a command. A user's error gives one message and no traceback; a bug keeps its traceback."""
    try:
        command()
    except (InputError, OSError) as error:
        cause: str | None = str(error)
    except (MemoryError, RuntimeError) as error:
        if (cause := plain_cause(type(error).__name__, str(error))) is None:
            raise
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        return 130
    else:
        return 0
    print(f"error: {cause}", file=sys.stderr)
    return 1
