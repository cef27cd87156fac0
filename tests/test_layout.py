"""Imports point one way, and public names are documented."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import skmvgam

PACKAGE = Path(skmvgam.__file__).parent
CORE = [
    "_version",
    "_discovery",
    "_schema",
    "_arrays",
    "_parameters",
    "_parallel",
    "_splines",
    "_families",
    "_fitting",
    "_laws",
    "_margins",
]
LAYERS = [
    *CORE,
    "_input",
    "_forecasts",
    "distributions",
    "_bases",
    "_smooths",
    "_formula",
    "_model",
    "_selection",
    "_estimators",
    "preprocessing",
]
LAYERS += [
    "_wrappers",
    "metrics",
    "model_selection",
    "inspection",
    "_storage",
    "datasets",
    "plotting",
]
PUBLIC = ["skmvgam", *(f"skmvgam.{name}" for name in LAYERS if not name.startswith("_"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_point_down_and_the_core_sees_arrays_only():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            assert top != "skmvgam" or LAYERS.index(rest[0]) <= LAYERS.index(layer), path
            assert layer not in CORE or top not in ("pandas", "sklearn"), path


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_examples_and_are_in_the_manual(name):
    module, manual = (
        importlib.import_module(name),
        Path(__file__).parent.parent / "docs" / "api.rst",
    )
    for member in (getattr(module, attribute) for attribute in module.__all__):
        if inspect.isclass(member) or inspect.isfunction(member):
            assert ">>>" in member.__doc__, member
            assert member.__name__ in manual.read_text().split()
