"""Print each dependency pinned to its lower bound, as pip constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["dask"], *extras["parquet"]):
    print(re.sub(r"\[.*\]", "", requirement).replace(">=", "=="))
