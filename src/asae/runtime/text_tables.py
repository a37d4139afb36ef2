"""Tables as people save them: CSV from any spreadsheet, or JSON Lines. Every cell stays text."""

import csv
import io
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from asae.errors import InputError

_HEADER_WITHIN = 20  # rows


class TextTable(NamedTuple):
    titles: list[str]
    places: list[int]  # of the wanted columns
    rows: dict[int, list[str]]  # by line, each as long as the titles
    has_preface: bool  # whether any text stands above the header


class NoHeaderError(InputError):
    """The table lacks a wanted column. The message lists those that it has."""


def plain_title(title: str) -> str:
    return re.sub(r"[\W_]", "", title).casefold()


def read_table(content: bytes, path: Path, wanted: Sequence[Sequence[str]]) -> TextTable:
    """Each wanted column goes by any of its names. The header is the first row that has all, under any delimiter."""
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as CSV UTF-8.") from None
    widest: list[str] = []
    text, delimiters = (_as_csv(text, path), ",") if path.suffix.lower() == ".jsonl" else (text, ",;\t|")
    for delimiter in delimiters:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
        places, above = None, list[str]()
        with suppress(csv.Error):
            for _, titles in zip(range(_HEADER_WITHIN), reader, strict=False):
                if places := _places(titles, wanted):
                    break
                widest = max(widest, list(filter(None, titles)), key=len)
                above += titles
        if places:
            try:
                rows = {reader.line_num: row for row in reader if "".join(row).strip()}  # noqa: B035
            except csv.Error as error:
                raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
            return TextTable([title.strip() for title in titles], places, _fitted(rows, len(titles), path), any(above))
    has = f"Its columns are {', '.join(map(repr, widest[:30]))}." if widest else "It is empty."
    lacking = f"column{'s' * (len(wanted) > 1)} {' and '.join(names[0] for names in wanted)}"
    raise NoHeaderError(f"{path} has no header with the {lacking}. {has}")


def _places(row: list[str], wanted: Sequence[Sequence[str]]) -> list[int] | None:
    titles = list(map(plain_title, row))
    found = [[titles.index(name) for name in map(plain_title, names) if name in titles] for names in wanted]
    return [places[0] for places in found] if all(found) else None


def _fitted(rows: dict[int, list[str]], width: int, path: Path) -> dict[int, list[str]]:
    for line, row in rows.items():
        if "".join(row[width:]).strip():
            raise InputError(f"{path}, line {line}: it has more cells than the header. Put quotes around text.")
        row[:] = (row + [""] * width)[:width]
    return rows


def _as_csv(lines: str, path: Path) -> str:
    try:
        records = [json.loads(line, parse_float=str) for line in lines.split("\n") if line.strip()]
        writer = csv.DictWriter(text := io.StringIO(), dict.fromkeys(key for one in records for key in one.keys()))  # noqa: SIM118
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} must have one JSON object a line ({error}).") from None
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()
