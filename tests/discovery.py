"""Find what the package defines, so that an addition is tested without being listed."""

import inspect

import skmvgam


def is_ours(cls):
    """Not a class that a test or a page of the manual has defined."""
    return cls.__module__.startswith(f"{skmvgam.__name__}.")


def subclasses(base):
    found = {c for direct in base.__subclasses__() for c in (direct, *subclasses(direct))}
    concrete = (cls for cls in found if is_ours(cls) and not inspect.isabstract(cls))
    return sorted(concrete, key=lambda cls: cls.__name__)
