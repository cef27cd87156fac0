"""One number for each row of a forecast, such as ``("corr", "PJM", "MISO")``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmvgam._input.names import position_of
from skmvgam._utils.arrays import Array
from skmvgam.distributions import JointDistribution


class _Kind(NamedTuple):
    """How a statistic is named in a label, and how many responses it is of."""

    label: str
    n_responses: int


_KINDS = {
    "mean": _Kind("mean of {}", n_responses=1),
    "std": _Kind("standard deviation of {}", n_responses=1),
    "var": _Kind("variance of {}", n_responses=1),
    "cov": _Kind("covariance of {} and {}", n_responses=2),
    "corr": _Kind("correlation of {} and {}", n_responses=2),
    "quantile": _Kind("{q:g} quantile of {}", n_responses=1),
}


def _example(kind: str, names: Sequence[str]) -> tuple[Any, ...]:
    """Return a valid ``output`` of this kind, to show in an error."""
    if kind == "quantile":
        return kind, names[0], 0.99
    if _KINDS[kind].n_responses == 2:
        return kind, names[0], names[-1]
    return kind, names[0]


@dataclass(frozen=True)
class Output:
    """Which statistic is wanted, and of which responses."""

    kind: str
    responses: tuple[str, ...]
    q: float | None = None  # a quantile's probability

    @classmethod
    def read(cls, output: Any, names: Sequence[str]) -> "Output":
        """Check a user's ``output`` against the responses' names, and return it parsed.

        If there is only one response, its name may be left out.
        """
        is_text_or_sequence = isinstance(output, str | tuple | list)
        if not is_text_or_sequence or not len(output):
            raise ValueError(
                f'output must be a tuple such as ("std", "{names[0]}"); got {output!r}.'
            )
        parts = [output] if isinstance(output, str) else output
        kind, *given = parts
        position_of(kind, list(_KINDS), what="output")

        q: Any = None
        if kind == "quantile" and given:
            q = given.pop()
        if not given and len(names) == 1:
            given = list(names)

        lacks_probability = kind == "quantile" and not isinstance(q, float)
        if len(given) != _KINDS[kind].n_responses or lacks_probability:
            form = _example(kind, names)
            raise ValueError(f"output must have the form {form!r}; got {output!r}.")

        responses = tuple(names[position_of(name, names)] for name in given)
        return cls(kind, responses, q)

    def __str__(self) -> str:
        label = _KINDS[self.kind].label
        return label.format(*self.responses, q=self.q)

    def of(self, dist: JointDistribution) -> Array:
        """Return the statistic in each row of a forecast, ``(n,)``."""
        distinct = list(dict.fromkeys(self.responses))
        dist = dist.select(distinct)
        if self.kind == "mean":
            return dist.mean()[:, 0]
        if self.kind == "quantile":
            return dist.quantile(self.q)[:, 0]

        # The last column is the first, if one response was named twice.
        if self.kind == "cov":
            return dist.cov()[:, 0, -1]
        if self.kind == "corr":
            return dist.corr()[:, 0, -1]

        std = dist.std()[:, 0]
        power = 2 if self.kind == "var" else 1
        return np.power(std, power)
