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
    """Describes an array. Within an object, axes of the same name have the same length."""

    kind: str  # NumPy's: "f", "i", "b", or "O" for text
    axes: tuple[str, ...]
    finite: bool = True


def floats(*axes: str, finite: bool = True) -> Shape:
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
    build: Callable[..., Any]  # from the arguments, by name
    only: Sequence[str] | None = None  # the arguments, if they are not all of the class's
    is_estimator: bool = False
    #: The name in files of each field that has another in the code.
    stored_as: Mapping[str, str] = field(default_factory=dict)

    def attribute(self, stored_name: str) -> str:
        """The name in the code of a field in a file."""
        attributes = {in_file: in_code for in_code, in_file in self.stored_as.items()}
        return attributes.get(stored_name, stored_name)

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """Each argument's type. An estimator's may be anything, since ``fit`` checks them."""
        if self.is_estimator or not (is_dataclass(self.cls) or issubclass(self.cls, tuple)):
            return dict.fromkeys(
                signature(self.cls).parameters if self.only is None else self.only, Any
            )
        hints = get_type_hints(self.cls, include_extras=True)
        names = [f.name for f in fields(self.cls)] if is_dataclass(self.cls) else list(hints)
        return {self.stored_as.get(name, name): hints[name] for name in self.only or names}

    @cached_property
    def state(self) -> dict[str, Any]:
        """The type of each attribute that fitting sets."""
        own = [c for c in self.cls.__mro__[::-1] if not c.__module__.startswith("sklearn.")]
        hints = {
            name: hint for c in own for name, hint in get_annotations(c, eval_str=True).items()
        }
        return {n: hint for n, hint in hints.items() if self.is_estimator and "_" in (n[0], n[-1])}


#: Nothing else can be stored, or built from a file.
SCHEMAS: dict[str, Schema] = {}


def stored(
    name: str,
    *,
    estimator: bool = False,
    only: Sequence[str] | None = None,
    build: Callable[..., Any] | None = None,
    stored_as: Mapping[str, str] | None = None,
) -> Callable[[_Class], _Class]:
    """Let a class be stored. ``name`` is part of the format, so it outlives any renaming."""

    def register(cls: _Class) -> _Class:
        if name in SCHEMAS:
            raise ValueError(f"{SCHEMAS[name].cls} is already stored as {name!r}.")
        SCHEMAS[name] = Schema(name, cls, build or cls, only, estimator, stored_as or {})
        return cls

    return register


def require(condition: Any, problem: str) -> None:
    """For ``_check_stored``."""
    if not condition:
        raise ValueError(problem)
