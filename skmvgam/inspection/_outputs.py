"""One number for each row of a forecast, such as ``("corr", "PJM", "MISO")``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmvgam._input.names import position_of
from skmvgam._utils.arrays import Array
from skmvgam.distributions import JointDistribution

_KINDS = {
    "mean": ("mean of {}", 1),
    "std": ("standard deviation of {}", 1),
    "var": ("variance of {}", 1),
    "cov": ("covariance of {} and {}", 2),
    "corr": ("correlation of {} and {}", 2),
    "quantile": ("{q:g} quantile of {}", 1),
}


@dataclass(frozen=True)
class Output:
    """Which statistic is wanted, and of which responses."""

    kind: str
    responses: tuple[str, ...]
    q: float | None = None

    @classmethod
    def read(cls, output: Any, names: Sequence[str]) -> "Output":
        """With one response, its name may be left out."""
        if not isinstance(output, str | tuple | list) or not len(output):
            raise ValueError(
                f'output must be a tuple such as ("std", "{names[0]}"); got {output!r}.'
            )
        kind, *rest = [output] if isinstance(output, str) else output
        position_of(kind, list(_KINDS), "output")
        q: Any = rest.pop() if kind == "quantile" and rest else None
        rest = rest or (list(names) if len(names) == 1 else [])
        if len(rest) != _KINDS[kind][1] or (kind == "quantile" and not isinstance(q, float)):
            form = (kind, *[names[0], names[-1]][: _KINDS[kind][1]], *[0.99][: kind == "quantile"])
            raise ValueError(f"output must have the form {form!r}; got {output!r}.")
        return cls(kind, tuple(names[position_of(name, names)] for name in rest), q)

    def __str__(self) -> str:
        return _KINDS[self.kind][0].format(*self.responses, q=self.q)

    def of(self, dist: JointDistribution) -> Array:
        dist = dist.select(list(dict.fromkeys(self.responses)))
        if self.kind in ("cov", "corr"):
            return getattr(dist, self.kind)()[:, 0, -1]
        if self.kind == "quantile":
            return dist.quantile(self.q)[:, 0]
        return (
            dist.mean()[:, 0]
            if self.kind == "mean"
            else np.power(dist.std()[:, 0], 1 + (self.kind == "var"))
        )
