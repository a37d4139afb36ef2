"""An identity for source code, so that cached results go stale when their code changes."""

import ast
from functools import cache
from pathlib import Path

from asae.runtime.files import digest

PACKAGE = Path(__file__).parents[1]


def _logic(path: Path) -> str:
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return ast.dump(tree)


@cache
def code_digest(*patterns: str) -> str:
    """Digest the package's files that match the glob patterns. Comments and layout don't count."""
    matches = [sorted(PACKAGE.glob(pattern)) for pattern in patterns]
    if [] in matches:
        raise LookupError(f"No file of the package matches {patterns[matches.index([])]}, so its code is not covered.")
    return digest([_logic(path) for paths in matches for path in paths])
