"""Checks of scalar arguments."""

from collections.abc import Collection
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)


def check_choice(name: str, value: Any, options: Collection[Any]) -> None:
    is_scalar = isinstance(value, str | bool | np.bool_)
    if not is_scalar or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int) -> None:
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_between(name: str, value: Any, low: float, high: float, closed: bool = False) -> None:
    """Require ``low < value < high``; with ``closed``, ``high`` itself is allowed."""
    if isinstance(value, Real):
        is_inside = low < float(value) < high
        if is_inside or (closed and value == high):
            return
    bracket = "]" if closed else ")"
    raise ValueError(f"{name} must be a number in ({low}, {high}{bracket}; got {value!r}.")


def random_generator(random_state: Any) -> np.random.Generator:
    """A NumPy generator from None, a seed, a ``Generator`` or a ``RandomState``."""
    if isinstance(random_state, np.random.RandomState):
        seeds = random_state.randint(2**31, size=4)
        return np.random.default_rng(seeds)
    return np.random.default_rng(random_state)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install one that works."""
    package = module.partition(".")[0]
    remedy = f'In the skmvgam folder, run: pip install ".[{extra}]"'
    try:
        return import_module(module)
    # A package that does not suit its dependencies' versions can raise anything on import.
    except Exception as error:
        is_absent = isinstance(error, ImportError) and (error.name or "").startswith(package)
        if is_absent:
            problem = f"This needs {package}, which comes with the extra skmvgam[{extra}]."
        else:
            problem = (
                f"This needs {package}, which fails to import beside the other installed packages, "
                f"among them NumPy {np.__version__} ({type(error).__name__}: {error}). The extra "
                f"skmvgam[{extra}] asks for versions that work together."
            )
        raise ImportError(f"{problem} {remedy}") from error


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
