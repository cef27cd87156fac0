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
    if not (isinstance(value, str | bool | np.bool_) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int) -> None:
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_between(name: str, value: Any, low: float, high: float, closed: bool = False) -> None:
    """Require ``low < value < high``; with ``closed``, ``high`` itself is allowed."""
    if not isinstance(value, Real) or not (low < float(value) < high or (closed and value == high)):
        bracket = "]" if closed else ")"
        raise ValueError(f"{name} must be a number in ({low}, {high}{bracket}; got {value!r}.")


def random_generator(random_state: Any) -> np.random.Generator:
    """A NumPy generator from None, a seed, a ``Generator`` or a ``RandomState``."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra skmvgam[{extra}]. "
            f'In the skmvgam folder, run: pip install ".[{extra}]"'
        ) from error
