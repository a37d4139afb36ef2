"""YAML files and values as people type them."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode
from ruamel.yaml.reader import ReaderError

from asae.errors import InputError

MOST_BYTES, MOST_VALUES, DEEPEST = 2**20, 100_000, 50
# Their values are names, so that 007 is not the number 7.
_TEXT_KEYS = ("class_name", "name", "revision", "backbones", "objects", "launcher", "profile", "images")
_TAG = "tag:yaml.org,2002:"
_AS_UTF8 = "Save it as UTF-8."


class _Settings(SafeConstructor):
    def construct_document(self, node: Any) -> Any:
        # Aliases count each time they are used, as whatever reads the settings will meet them that often.
        waiting, count = [(node, "", 0)], 0
        while waiting:
            part, key, depth = waiting.pop()
            if (count := count + 1) > MOST_VALUES or depth > DEEPEST:
                raise RecursionError
            waiting += [(child, name, depth + 1) for child, name in _checked_children(part, key)]
        return super().construct_document(node)


def _checked_children(node: Node, key: str) -> list[tuple[Node, str]]:
    """Each with the key that it stands under."""
    if isinstance(node, ScalarNode):
        if key in _TEXT_KEYS and node.tag != f"{_TAG}null":
            node.tag = f"{_TAG}str"
        elif node.style is None and re.fullmatch(r"\d+(,\d+)+", node.value):
            raise _comma_error(key, node.value)
        return []
    is_mapping = isinstance(node, MappingNode)
    children = (
        [(part, str(name.value) if part is value else "") for name, value in node.value for part in (name, value)]
        if is_mapping
        else [(part, key) for part in node.value]
    )
    # In braces, YAML takes `size: 1,024` for `size: 1` and a key `024`. In brackets, it takes it for two entries.
    for (first, name), (second, _) in pairwise(children):
        is_joined = isinstance(first, ScalarNode) and isinstance(second, ScalarNode) and first.value.isdecimal()
        is_joined = is_joined and first.end_mark.index + 1 == second.start_mark.index
        if is_joined and name and re.fullmatch(r"\d+" if is_mapping else r"0\d\d", second.value):
            raise _comma_error(name, f"{first.value},{second.value}")
    return children


def _comma_error(key: str, typed: str) -> InputError:
    return InputError(f"{key} has a comma in {typed}. Write numbers as 1024 or 0.5, and lists as [1, 2].")


def parse_yaml(content: bytes | str, source: str) -> Any:
    if len(content) > MOST_BYTES:
        raise InputError(f"{source} is past the limit of {MOST_BYTES >> 20} MB for a file of settings.")
    reader = YAML(typ="safe", pure=True)  # YAML 1.2, which reads 1e-3 as a number
    reader.Constructor = _Settings
    try:
        return reader.load(content)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except ReaderError:
        raise InputError(f"{source} holds bytes that are not text. {_AS_UTF8}") from None
    except RecursionError:
        raise InputError(
            f"{source} is past the limit of {MOST_VALUES:,} values, aliases included, or of {DEEPEST} nested levels."
        ) from None
    except (YAMLError, ValueError) as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None


def read_yaml(path: Path) -> Any:
    with path.open("rb") as file:
        return parse_yaml(file.read(MOST_BYTES + 1), path.name)


def require_utf8(path: Path) -> None:
    """DVC reads nothing else."""
    try:
        path.read_bytes().decode()
    except UnicodeDecodeError:
        raise InputError(f"DVC cannot read {path.name}. {_AS_UTF8}") from None
