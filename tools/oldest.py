"""Print each lower bound in pyproject.toml as an exact pin, for ``make test-oldest``."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["rl"], *extras["dask"]]:
    print(re.sub(r"(\[.*\])?>=", "==", requirement).partition(",")[0])
# The package sets no bound of its own on torch, so it stays at the version that CI tests.
print(*re.findall(r"^torch==.*", (ROOT / "constraints.txt").read_text(), re.M))
