"""How a class states what it stores. `skmvgam._storage` writes and checks exactly that.

A record stores its annotated fields. An estimator stores its parameters, and the annotated
attributes whose names start or end with an underscore. Either may define ``_check_stored``, which
raises ValueError if the fields do not agree with one another.

To change what is stored, see "Change what is stored" in the architecture guide.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cached_property
from inspect import get_annotations, signature
from typing import Annotated, Any, TypeAlias, TypeVar, get_type_hints

_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Shape:
    """Describe a stored array, as the metadata of an ``Annotated`` type.

    Saving and loading refuse an array that does not fit the description.

    Parameters
    ----------
    kind : {"f", "i", "b", "O"}
        NumPy's code for the kind of data: floats, integers, booleans, or objects that are text.
    axes : tuple of str
        A name for each axis. Among an object's fields, axes of the same name must have the same
        length.
    finite : bool, default=True
        Whether NaN and infinity are refused.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from typing import Annotated
    >>> import numpy as np
    >>> from skmvgam.extend import Shape
    >>> @dataclass(frozen=True)
    ... class Tally:
    ...     labels: Annotated[np.ndarray, Shape("O", ("levels",))]
    ...     counts: Annotated[np.ndarray, Shape("i", ("levels",))]
    """

    kind: str
    axes: tuple[str, ...]
    finite: bool = True


def floats(*axes: str, finite: bool = True) -> Shape:
    """Describe a stored array of floats, as the metadata of an ``Annotated`` type.

    Parameters
    ----------
    *axes : str
        A name for each axis. Among an object's fields, axes of the same name must have the same
        length.
    finite : bool, default=True
        Whether NaN and infinity are refused.

    Returns
    -------
    Shape
        The description, of kind ``"f"``.

    Examples
    --------
    >>> from typing import Annotated
    >>> import numpy as np
    >>> from skmvgam.extend import floats
    >>> SquareMatrix = Annotated[np.ndarray, floats("p", "p")]
    >>> floats("p", "p")
    Shape(kind='f', axes=('p', 'p'), finite=True)
    """
    return Shape("f", axes, finite)


#: Marks an attribute that only some fits have.
OPTIONAL = "optional"
#: A float that may be NaN or infinite, which a plain one may not.
AnyFloat: TypeAlias = Annotated[float, "not always finite"]


@dataclass(frozen=True)
class Schema:
    """What one class stores, under the name that files know it by."""

    name: str
    cls: Any
    #: Makes an object from its stored arguments, which it takes by name.
    build: Callable[..., Any]
    #: The arguments that are stored, if they are not all of the class's.
    only: Sequence[str] | None = None
    is_estimator: bool = False
    #: The name in files of each field that has another in the code.
    stored_as: Mapping[str, str] = field(default_factory=dict)

    def attribute(self, stored_name: str) -> str:
        """Return the name in the code of the field that files call ``stored_name``."""
        attributes = {in_file: in_code for in_code, in_file in self.stored_as.items()}
        return attributes.get(stored_name, stored_name)

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """The type of each stored argument, by its name in files.

        Only dataclasses and named tuples declare types. An estimator's arguments may be
        anything, since ``fit`` checks them.
        """
        declares_types = is_dataclass(self.cls) or issubclass(self.cls, tuple)
        if self.is_estimator or not declares_types:
            parameters = signature(self.cls).parameters if self.only is None else self.only
            return dict.fromkeys(parameters, Any)

        hints = get_type_hints(self.cls, include_extras=True)
        if self.only:
            names = list(self.only)
        elif is_dataclass(self.cls):
            names = [each.name for each in fields(self.cls)]
        else:
            names = list(hints)
        return {self.stored_as.get(name, name): hints[name] for name in names}

    @cached_property
    def state(self) -> dict[str, Any]:
        """The type of each attribute that fitting sets. Only an estimator has any."""
        if not self.is_estimator:
            return {}

        # A subclass overrides its bases. scikit-learn's annotations are not part of the format.
        hints: dict[str, Any] = {}
        for cls in reversed(self.cls.__mro__):
            if not cls.__module__.startswith("sklearn."):
                hints |= get_annotations(cls, eval_str=True)

        state = {}
        for name, hint in hints.items():
            if name.startswith("_") or name.endswith("_"):
                state[name] = hint
        return state


#: The stored classes, by their names in files. Nothing else can be stored, or built from a file.
SCHEMAS: dict[str, Schema] = {}


def stored(
    name: str,
    *,
    estimator: bool = False,
    only: Sequence[str] | None = None,
    build: Callable[..., Any] | None = None,
    stored_as: Mapping[str, str] | None = None,
) -> Callable[[_Class], _Class]:
    """Make a class decorator that lets `save` and `load` handle the class.

    A dataclass or named tuple stores its annotated fields, and any other class the arguments of
    its constructor. An estimator also stores the annotated attributes whose names start or end
    with an underscore. Saving and loading check each field and attribute against its annotation.
    They also call the method ``_check_stored``, if there is one; see `require`.

    Parameters
    ----------
    name : str
        The name of the class in files, which no other class may have. It is part of the format,
        so it must stay the same if the class is renamed.
    estimator : bool, default=False
        Whether the class is a scikit-learn estimator.
    only : sequence of str, default=None
        The fields or arguments to store. By default, all are stored.
    build : callable, default=None
        Makes an object from the stored values, which it takes by name. By default, the class
        itself is called.
    stored_as : mapping of str to str, default=None
        For each field that has been renamed, its name in the code and its name in files.

    Returns
    -------
    callable
        The decorator, which registers the class and returns it unchanged.

    Examples
    --------
    >>> import tempfile
    >>> from sklearn.base import BaseEstimator
    >>> from skmvgam import load, save
    >>> from skmvgam.extend import stored
    >>> @stored("example.Average", estimator=True)
    ... class Average(BaseEstimator):
    ...     mean_: float
    ...     def fit(self, X, y):
    ...         self.mean_ = sum(y) / len(y)
    ...         return self
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(Average().fit(None, [1.0, 2.0, 6.0]), f"{folder}/model.skmvgam")
    ...     load(f"{folder}/model.skmvgam").mean_
    3.0
    """

    def register(cls: _Class) -> _Class:
        if name in SCHEMAS:
            raise ValueError(f"{SCHEMAS[name].cls} is already stored as {name!r}.")
        SCHEMAS[name] = Schema(name, cls, build or cls, only, estimator, stored_as or {})
        return cls

    return register


def require(condition: Any, problem: str) -> None:
    """Raise ValueError unless a condition holds, in the method ``_check_stored`` of a class.

    `save` and `load` call that method on each object of a `stored` class, so that it can check
    what annotations cannot say, such as whether its fields agree with one another.

    Parameters
    ----------
    condition : bool
        What must be true. Any other object counts by its truth value.
    problem : str
        What is wrong otherwise, as a clause. `save` and `load` add the name of the class.

    Raises
    ------
    ValueError
        If the condition is false.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from skmvgam.extend import require
    >>> @dataclass(frozen=True)
    ... class Range:
    ...     lower: float
    ...     upper: float
    ...     def _check_stored(self):
    ...         require(self.lower < self.upper, "the range is empty")
    >>> Range(2.0, 1.0)._check_stored()
    Traceback (most recent call last):
        ...
    ValueError: the range is empty
    """
    if not condition:
        raise ValueError(problem)
