"""What import-linter cannot see by itself: that it knows every folder, and the late imports."""

import ast
import re
import tomllib
from pathlib import Path

import pooled_bayes as pb

PACKAGE = Path(pb.__file__).parent
PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))


def test_every_folder_has_a_layer():
    layers = PROJECT["tool"]["importlinter"]["contracts"][0]["layers"]

    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}

    assert folders == set(re.findall(r"\w+", " ".join(layers)))


def test_only_inference_loads_pymc_or_arviz():
    users = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "library"
    }

    assert users == {"inference"}
