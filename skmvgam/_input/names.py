"""Naming things in messages, and finding the name that a user meant."""

from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any
from unicodedata import normalize


def listing(names: Iterable[Any], most: int = 12) -> str:
    """``'a', 'b' and 3 more``."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: Any, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them if none is near."""
    folded = {option.strip().casefold(): option for option in known}
    typed = str(name).strip().casefold()
    nearest = get_close_matches(typed[:200], folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listing(folded.values())}." if folded else "There are none."


def position_of(name: Any, names: Sequence[str], what: str = "response") -> int:
    """Where ``name`` stands in ``names``. Labels that are not text are compared as text."""
    if str(name) not in names:
        raise ValueError(f"Unknown {what} {str(name)!r}. {suggestion(name, names)}")
    return list(names).index(str(name))


def repeated(names: Iterable[str]) -> list[str]:
    """The names that occur more than once."""
    return [name for name, count in Counter(names).items() if count > 1]


def plain_spelling(name: str) -> str:
    """A name without its case, spaces, final stop or choice of encoding."""
    letters = normalize("NFKC", name).casefold()
    return "".join(letters.split()).removesuffix(".")


def check_spelt_apart(labels: Iterable[str], column: Any, kind: str = "levels") -> None:
    """Refuse labels that have one plain spelling, since they may or may not be one thing."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        spellings.setdefault(plain_spelling(label), []).append(label)
    for alike in spellings.values():
        if len(alike) > 1:
            values = f"table[{column!r}]"
            raise ValueError(
                f"Column {column!r} has the {kind} {listing(alike)}, which are spelt almost alike. "
                f"If they are the same, clean them: {values} = {values}.str.strip().str.lower(). "
                f"If not, rename one with {values}.replace({alike[-1]!r}, ...)."
            )
