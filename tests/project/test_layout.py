"""Imports point one way, private names stay in their package, and public ones are documented."""

import ast
import importlib
import inspect
from collections import Counter, defaultdict
from pathlib import Path

import pytest

import skmvgam

PACKAGE = Path(skmvgam.__file__).parent
# fmt: off
CORE = [
    "_version", "_discovery", "_schema", "_arrays", "_parameters", "_parallel", "_splines",
    "_families", "_fitting", "_laws", "_margins", "_tracking", "_paths",
]
LAYERS = [
    *CORE, "_input", "_forecasts", "distributions", "_bases", "_smooths", "_formula", "_model",
    "_selection", "_estimators", "preprocessing", "_wrappers", "metrics", "model_selection",
    "inspection", "_storage", "datasets", "plotting",
]
# fmt: on
PUBLIC = ["skmvgam", *(f"skmvgam.{name}" for name in LAYERS if not name.startswith("_"))]
SOURCES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8"))
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
}
#: The hook that `_schema` defines for every stored class.
SHARED_HOOKS = {"_check_stored"}


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def attributes_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                targets = getattr(member, "targets", [getattr(member, "target", member)])
                yield from (getattr(t, "id", getattr(t, "name", "")) for t in targets)
        elif (
            isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and getattr(node.value, "id", "") == "self"
        ):
            yield node.attr


def attributes_used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
            "getattr",
            "hasattr",
            "setattr",
        ):
            yield str(getattr(node.args[1], "value", ""))


def trespasses(sources):
    """Private modules, names and attributes that a package uses and another defines."""
    owners = defaultdict(set)
    for path, tree in sources.items():
        for name in attributes_defined(tree):
            owners[name].add(layer_of(path))
    for path, tree in sources.items():
        for top, *rest in imports(tree):
            if top == "skmvgam" and rest[0] != layer_of(path) and any(map(is_private, rest[1:])):
                yield str(path), ".".join(rest)
        for name in set(filter(is_private, attributes_used(tree))) - SHARED_HOOKS:
            if owners[name] and layer_of(path) not in owners[name]:
                yield str(path), name


def test_imports_point_down_and_the_core_sees_arrays_only():
    for path, tree in SOURCES.items():
        for top, *rest in imports(tree):
            assert top != "skmvgam" or LAYERS.index(rest[0]) <= LAYERS.index(layer_of(path)), path
            is_numeric = layer_of(path) in CORE and layer_of(path) != "_parallel"
            assert not is_numeric or top not in ("pandas", "sklearn"), path


def test_no_package_reaches_into_another():
    assert not list(trespasses(SOURCES))


@pytest.mark.parametrize(
    "code",
    [
        "dist._law.mean()",
        "getattr(estimator, '_layout')",
        "estimator._model = None",
        "from skmvgam.metrics._marginal import crps",
        "from skmvgam._model.core.problem import _aliasing_notes",
    ],
)
def test_reaching_into_another_package_is_noticed(code):
    assert len(list(trespasses(SOURCES | {Path("plotting/_new.py"): ast.parse(code)}))) == 1


def test_tolerances_and_limits_have_names():
    def inline(function):
        numbers = (getattr(n, "value", None) for line in function.body for n in ast.walk(line))
        return [n for n in numbers if isinstance(n, float) and n and not 0.01 <= n < 1e4]

    found = {
        (str(path), node.name): numbers
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
        and layer_of(path) != "datasets"
        and (numbers := inline(node))
    }
    assert not found


def test_a_class_name_means_one_thing():
    classes = (n for tree in SOURCES.values() for n in tree.body if isinstance(n, ast.ClassDef))
    counts = Counter(node.name for node in classes if not is_private(node.name))
    assert max(counts.values()) == 1, counts.most_common(3)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_examples_and_are_in_the_manual(name):
    module, manual = (
        importlib.import_module(name),
        Path(__file__).parents[2] / "docs" / "api.rst",
    )
    for member in (getattr(module, attribute) for attribute in module.__all__):
        if inspect.isclass(member) or inspect.isfunction(member):
            assert ">>>" in member.__doc__, member
            assert member.__name__ in manual.read_text().split()
