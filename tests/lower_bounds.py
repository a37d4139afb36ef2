"""Print pyproject.toml's dependencies pinned to their lower bounds, for `make test-oldest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [needed for name, group in project["optional-dependencies"].items() if name != "dev" for needed in group]
for requirement in project["dependencies"] + extras:
    name, bound = requirement.split(">=")
    print(f"{name}=={bound}")
