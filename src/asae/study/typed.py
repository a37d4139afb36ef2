"""YAML files and values as people type and save them."""

import codecs
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from asae.errors import InputError
from asae.runtime.files import write_bytes

# In braces, YAML takes `size: 1,024` for `size: 1` and a key `024`. In brackets, it takes it for two entries.
_COMMA_IN_VALUE = re.compile(r"(\w+): +(\d+(?:,\d+)+)(?=\s*(?:[,}]|$))")
_COMMA_IN_LIST = re.compile(r"(\w+): +\[[^\]]*?(?<![\d.])(\d+,0\d\d)\b")


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def parse_yaml(text: str, source: str) -> Any:
    try:
        return YAML(typ="safe", pure=True).load(text)  # YAML 1.2, which reads 1e-3 as a number
    except YAMLError as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None


def read_yaml(path: Path) -> Any:
    """Saved as UTF-8, UTF-16 or Windows-1252."""
    return parse_yaml(_decode(path.read_bytes()), path.name)


def refuse_commas_in_numbers(path: Path) -> None:
    for line in _decode(path.read_bytes()).splitlines():
        code = line.partition("#")[0]
        if found := _COMMA_IN_VALUE.search(code) or _COMMA_IN_LIST.search(code):
            raise InputError(
                f"{path.name}: {found[1]} has a comma in {found[2]}. Write numbers as 1024 or 0.5, and lists as [1, 2]."
            )


def convert_to_utf8(path: Path) -> bool:
    """DVC reads nothing else. Returns whether the file had to be changed."""
    content = path.read_bytes()
    text = _decode(content)
    if text.encode() == content.removeprefix(codecs.BOM_UTF8):
        return False
    if "\ufffd" in text:
        raise InputError(f"{path.name} is in an unknown encoding. Save it as UTF-8.")
    write_bytes(path, text.encode())
    return True
