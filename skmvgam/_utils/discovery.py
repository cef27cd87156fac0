"""Import all modules in a folder, so that adding to it takes one new file and no other edit."""

from collections.abc import Iterable
from importlib import import_module
from pkgutil import iter_modules


def import_modules(package: str, path: Iterable[str]) -> None:
    """Import every module of a package, each of which registers what it defines."""
    for module in iter_modules(path):
        import_module(f"{package}.{module.name}")
