"""An identity for source code, so that cached results go stale when their code changes."""

import ast
from functools import cache
from pathlib import Path

from asae.runtime.files import digest

PACKAGE = Path(__file__).parents[1]
# The folders that compute, in the order of the data. None imports from a later one.
STEPS = ("runtime", "images", "activations", "centroids", "dictionaries", "scores")


@cache
def logic_of(path: Path) -> str:
    """A file's digest. Comments and layout don't count."""
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return digest(ast.dump(tree))


@cache
def code_up_to(step: str) -> str:
    """Covers all the code that this step can reach."""
    folders = STEPS[: STEPS.index(step) + 1]
    return digest([logic_of(path) for folder in folders for path in sorted((PACKAGE / folder).glob("*.py"))])
