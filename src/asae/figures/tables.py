"""Tables as CSV, Markdown and LaTeX. Whatever a cell holds stays text in each."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from asae.runtime.files import write_bytes

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "δ": r"$\delta$",
    "±": r"$\pm$",
    "²": "$^2$",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
    "–": "--",
}


def _one_line(cell: Any) -> str:
    return " ".join(str(cell).split())


def latex_text(cell: Any) -> str:
    return "".join(_LATEX.get(character, character) for character in _one_line(cell))


def markdown_text(cell: Any) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", _one_line(cell))


def _spreadsheet_text(cell: Any) -> Any:
    # Spreadsheets run a cell that starts like a formula; an apostrophe makes it text.
    is_formula = isinstance(cell, str) and re.match(r"[=+@\t\r]|-(?![\d. ()eto-]+$)", cell)
    return f"'{cell}" if is_formula else cell


def as_csv(table: pd.DataFrame, *, header: bool = True) -> bytes:
    safe = table.map(_spreadsheet_text).rename(columns=_spreadsheet_text)
    return safe.to_csv(index=False, header=header, float_format="%.5g", lineterminator="\n").encode()


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_bytes(path, as_csv(table))


def markdown(table: pd.DataFrame) -> str:
    header, *rows = ([markdown_text(cell) for cell in row] for row in [table.columns, *table.to_numpy()])
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def latex(table: pd.DataFrame) -> str:
    header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in [table.columns, *table.to_numpy()])
    opening = rf"\begin{{tabular}}{{{'l' * table.shape[1]}}}"
    return "\n".join([opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""])


def save_table(folder: Path, name: str, shown: pd.DataFrame, data: pd.DataFrame, note: str) -> str:
    """`shown` is typeset, and `data` holds its numbers as CSV. Returns the Markdown. The LaTeX needs booktabs."""
    folder.mkdir(parents=True, exist_ok=True)
    page = f"{markdown(shown)}\n{markdown_text(note)}\n"
    write_bytes(folder / f"{name}.md", page.encode())
    write_bytes(folder / f"{name}.tex", f"{latex(shown)}\n{{\\footnotesize {latex_text(note)}}}\n".encode())
    write_csv(folder / f"{name}.csv", data)
    return page
