"""Imports point one way, private names stay in their package, and public ones are documented."""

import ast
import importlib
import inspect
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path

import pytest

import skmvgam

PACKAGE = Path(skmvgam.__file__).parent
#: Each may import those before it. A package's own modules stand at the package's name.
LAYERS = [
    "_utils",
    "_input",
    "_input.time",
    "_solver.families",
    "_solver",
    "_terms",
    "_terms.splines",
    "_terms.bases",
    "_terms.smooths",
    "_terms.formula",
    "_distributions",
    "_distributions.core",
    "_distributions.sums",
    "_distributions.transformed",
    "_distributions.paths",
    "_distributions.public",
    "distributions",
    "_model.parameters",
    "_model.margins",
    "_model.core",
    "_model.mean",
    "_model.covariance",
    "_model",
    "_model.reporting",
    "_selection",
    "_estimators",
    "preprocessing",
    "_compose",
    "_adaptive.faults",
    "_adaptive.correction",
    "_adaptive.tracking",
    "_adaptive",
    "_forecaster.data",
    "_forecaster.experts",
    "_forecaster.model",
    "_forecaster.fit",
    "_forecaster",
    "metrics",
    "model_selection",
    "inspection",
    "_storage",
    "datasets",
    "plotting",
    "experts",
    "extend",
]
#: These import neither pandas nor scikit-learn.
ARRAYS_ONLY = {
    "_solver.families",
    "_solver",
    "_terms.splines",
    "_distributions.core",
    "_distributions.sums",
    "_distributions.transformed",
    "_distributions.paths",
    "_model.parameters",
    "_model.margins",
    "_adaptive.faults",
    "_adaptive.correction",
    "_adaptive.tracking",
}
MOST_PRIVATE_PACKAGES = 12
PUBLIC = ["skmvgam", *(f"skmvgam.{name}" for name in LAYERS if not name.startswith("_"))]
SOURCES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8"))
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
}
#: The hook that `_utils.schema` defines for every stored class.
SHARED_HOOKS = {"_check_stored"}


def package_of(path):
    return path.parts[0].removesuffix(".py")


def layer_of(parts):
    """Of a module's dotted name, without "skmvgam"."""
    subpackage = ".".join(parts[:2])
    return subpackage if subpackage in LAYERS else parts[0]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


@cache
def nodes(tree):
    kinds = ast.Import | ast.ImportFrom | ast.ClassDef | ast.Attribute | ast.Call
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def imports(tree):
    for node in nodes(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def attributes_defined(tree):
    for node in nodes(tree):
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
    for node in nodes(tree):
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
            owners[name].add(package_of(path))
    for path, tree in sources.items():
        for top, *rest in imports(tree):
            if top == "skmvgam" and rest[0] != package_of(path) and any(map(is_private, rest[1:])):
                yield str(path), ".".join(rest)
        for name in set(filter(is_private, attributes_used(tree))) - SHARED_HOOKS:
            if owners[name] and package_of(path) not in owners[name]:
                yield str(path), name


def wrong_imports(sources):
    for path, tree in sources.items():
        layer = layer_of(path.with_suffix("").parts)
        for top, *rest in imports(tree):
            points_up = top == "skmvgam" and LAYERS.index(layer_of(rest)) > LAYERS.index(layer)
            if points_up or (layer in ARRAYS_ONLY and top in ("pandas", "sklearn")):
                yield str(path), ".".join([top, *rest])


def test_imports_point_one_way_and_the_numerical_layers_see_arrays_only():
    assert not list(wrong_imports(SOURCES))


@pytest.mark.parametrize(
    ("file", "code"),
    [
        ("_distributions/core/new.py", "from skmvgam._distributions.paths.base import Paths"),
        ("_distributions/paths/new.py", "import pandas"),
        ("_input/new.py", "from skmvgam._input.time import stamps"),
        ("_solver/new.py", "from skmvgam._model.model import Model"),
    ],
)
def test_a_wrong_import_is_noticed_within_a_package_too(file, code):
    assert len(list(wrong_imports({Path(file): ast.parse(code)}))) == 1


def test_every_package_has_a_place_and_few_are_private():
    folders = {".".join(path.parts[:-1]) for path in SOURCES} - {""}
    tops = {package_of(path) for path in SOURCES}
    assert folders | tops <= set(LAYERS)
    assert len(list(filter(is_private, tops))) <= MOST_PRIVATE_PACKAGES


def test_each_package_has_a_folder_of_tests_and_a_line_in_the_guide():
    root = Path(__file__).parents[2]
    guide = (root / "docs" / "architecture.md").read_text("utf-8")
    for package in {path.parts[0] for path in SOURCES if len(path.parts) > 1}:
        assert (root / "tests" / package.lstrip("_")).is_dir(), package
        assert f"`{package}`" in guide, package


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
        and package_of(path) != "datasets"
        and (numbers := inline(node))
    }
    assert not found


def test_a_class_name_means_one_thing():
    classes = (n for tree in SOURCES.values() for n in tree.body if isinstance(n, ast.ClassDef))
    counts = Counter(node.name for node in classes if not is_private(node.name))
    assert max(counts.values()) == 1, counts.most_common(3)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_examples_and_are_in_the_manual(name):
    module = importlib.import_module(name)
    manual = Path(__file__).parents[2] / "docs" / "api.rst"
    for member in (getattr(module, attribute) for attribute in module.__all__):
        if inspect.isclass(member) or inspect.isfunction(member):
            assert ">>>" in member.__doc__, member
            assert member.__name__ in manual.read_text().split()
