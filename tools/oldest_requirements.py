"""Prints the lower bound of each dependency as an exact pin, for `make test-oldest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for name, extra in project["optional-dependencies"].items():
    if name not in ("test", "dev"):
        requirements += extra
for requirement in requirements:
    if ">=" not in requirement:
        raise SystemExit(f"{requirement} has no lower bound in pyproject.toml.")
    print(requirement.partition(",<")[0].replace(">=", "=="))
