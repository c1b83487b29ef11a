"""Imports point one way, and the public names are the ones that we mean to keep."""

import ast
from pathlib import Path

import pytest

import pooled_bayes as pb

PACKAGE = Path(pb.__file__).parent
# A package may import the modules at the top level, and the packages of earlier layers.
LAYERS = [
    {"data"},
    {"results"},
    {"smoothing"},
    {"estimators"},
    {"model"},
    {"inference"},
    {"densities", "screening", "clustered"},
    {"posterior"},
    {"planning", "report"},
    {"cli"},
]
ALLOWED = {name: set().union(*LAYERS[:k]) for k, layer in enumerate(LAYERS) for name in layer}
# A topic's `fit`, `smooth` with the adaptive prior, and `report` only hand over when called.
HANDOVERS = {
    "screening/fitting.py": {"posterior"},
    "clustered/fitting.py": {"posterior"},
    "estimators/latent/bands.py": {"inference"},
    "posterior/base.py": {"report"},
    "posterior/batch.py": {"report"},
}


def imports(path):
    """Each module that the file imports, at any depth, with or without `library`."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "library":
            yield node.args[0].value


def test_every_package_has_a_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ALLOWED)


@pytest.mark.parametrize("package", sorted(ALLOWED))
def test_imports_point_one_way(package):
    for path in (PACKAGE / package).rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        used = {m.split(".")[1] for m in imports(path) if m.startswith("pooled_bayes.")}
        allowed = ALLOWED[package] | {package} | HANDOVERS.get(name, set())
        assert used & set(ALLOWED) <= allowed, name


def test_only_inference_and_the_posterior_import_pymc_or_arviz():
    heavy = {"pymc", "pytensor", "nutpie", "arviz"}
    users = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if heavy & {module.split(".")[0] for module in imports(path)}
    }

    assert users <= {"posterior", "inference"}
