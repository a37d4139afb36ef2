"""Which of the package's files some code reaches through its imports."""

import ast
import json
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from asae.runtime.code_identity import PACKAGE


def code_cells(notebook: Path) -> list[dict[str, Any]]:
    """Each with its source as one string, and its tags."""
    cells = [cell for cell in json.loads(notebook.read_bytes())["cells"] if cell["cell_type"] == "code"]
    return [{"source": "".join(cell["source"]), "tags": cell["metadata"].get("tags", [])} for cell in cells]


def notebook_tree(notebook: Path) -> ast.Module:
    """The syntax of all its cells. A cell with IPython's own syntax gives its lines that are plain Python."""
    body = []
    for cell in code_cells(notebook):
        body += _statements(cell["source"]) or [
            node for line in cell["source"].splitlines() for node in _statements(line.strip())
        ]
    return ast.Module(body, [])


def _statements(source: str) -> list[ast.stmt]:
    try:
        return ast.parse(source).body
    except SyntaxError:
        return []


def _module_file(name: str) -> Path | None:
    path = PACKAGE.joinpath(*name.split(".")[1:])
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


def _imported_files(tree: ast.Module) -> Iterator[Path]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            parent = node.module if isinstance(node, ast.ImportFrom) else None
            for name in (f"{parent}.{alias.name}" if parent else alias.name for alias in node.names):
                if name.split(".")[0] == "asae" and (file := _module_file(name) or _module_file(parent or name)):
                    yield file


@cache
def _imports_of(module: Path) -> frozenset[Path]:
    return frozenset(_imported_files(ast.parse(module.read_bytes())))


def reached_from(modules: Iterable[Path]) -> set[Path]:
    """These modules and all that they import, at the top or inside a function."""
    found, waiting = set(), set(modules)
    while waiting:
        found |= waiting
        waiting = {imported for module in waiting for imported in _imports_of(module)} - found
    return found


def files_of(notebook: Path) -> list[Path]:
    """The modules that a notebook can run, with the templates and styles that lie beside them."""
    modules = reached_from(_imported_files(notebook_tree(notebook)))
    beside = {file for folder in {PACKAGE, *(module.parent for module in modules)} for file in folder.iterdir()}
    extras = {file for file in beside if file.is_file() and (file.suffix != ".py" or file.name == "__init__.py")}
    return sorted(modules | {file for file in extras if not file.name.startswith(".")})
