"""Read what the Kalman filters of release 0.2's tracker had learnt, as running means.

Each filter followed the errors' level, perhaps by season, and perhaps with a slope on each term of
the mean. A forecast was a weighted sum of all the filters'.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skmvgam._storage.document import Node, new_object, new_tuple
from skmvgam._storage.format3_settings import Key
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require

# The place of the filter that the others faded to.
_LASTING = 4
_INTEGER_FIELDS = ("positions", "slots")
_DAY = 86_400_000_000
# A damaged file could otherwise ask for any amount of memory.
_MOST_CELLS = 10**8


def array_in(node: Node, field: str) -> Array:
    values: Array = node["arguments"][field]["values"]
    kind = "i" if field in _INTEGER_FIELDS else "f"
    require(values.dtype.kind == kind, f"the field {field!r} has the wrong type")
    return values


def states_at(trail: Node, cutoffs: Array) -> Array:
    """Return a trail's state for each season, ``(seasons, d, width)``, as of its own cutoff."""
    n_slots = trail["arguments"]["n_slots"]
    seasons = np.arange(len(cutoffs))[:, None] % n_slots
    is_known = array_in(trail, "times") <= cutoffs[:, None]
    is_known &= array_in(trail, "slots") == seasons
    from_end = is_known[:, ::-1].argmax(axis=1)
    return array_in(trail, "states")[-1 - from_end]


def latest_state(trail: Node) -> Array:
    """Return the newest state ``(d, width)`` of a trail that has no seasons."""
    return array_in(trail, "states")[-1]


def rows_seen(tracker: Node | None) -> float:
    """Return about how many rows a tracker has learnt from, or infinity if they are many."""
    if tracker is None:
        return np.inf
    follower = tracker["arguments"]["follower"]
    blend = follower["arguments"]["blend"]
    decay = blend["arguments"]["decay"]

    # The sums' corner counts the rows: (1 - decay^n) / (1 - decay).
    corners = array_in(blend, "sums")[1:, -1, -1]
    decay_to_n = 1 - corners.max() * (1 - decay)
    if decay_to_n > 0:
        return float(np.log(decay_to_n) / np.log(decay))
    return np.inf


def at_staleness(table: Array, staleness: Array) -> Array:
    """Interpolate a table whose rows are for 0, 1, 3, 7, ... missing outcomes."""
    places = np.log2(1 + staleness)
    rows = np.arange(len(table))
    columns = [np.interp(places, rows, column) for column in table.T]
    return np.column_stack(columns)


def shares_among(halflives: Array | Sequence[float], wanted: Array) -> Array:
    """Return weights ``(wanted, halflives)`` that interpolate in the log of the half-life."""
    log_known = np.log1p(halflives)
    log_wanted = np.log1p(wanted)
    indicators = np.eye(len(log_known))
    weights = [np.interp(log_wanted, log_known, indicator) for indicator in indicators]
    return np.column_stack(weights)


class Positions:
    """A ``Pace`` in positions. The rows before ``first_open`` are empty."""

    def __init__(self, pace: dict[str, Any], n_rows: float) -> None:
        """A history of few rows gets a shorter time unit."""
        self._pace = pace
        self.step = pace["step"]
        self.steps_in_turn = pace["visit"] / self.step
        steps_in_lead = round(pace["lead"] / self.step)
        self.lead = max(steps_in_lead, 1)
        steps_in_day = pace["day"]
        longest_unit = steps_in_day if steps_in_day >= 4 else 7
        self.unit = float(np.clip(n_rows / 28, 1, longest_unit))

        cycle = pace["n_slots"]
        has_week = cycle > 1 and pace["visit"] == _DAY
        self.n_seasons = [cycle, 7 * cycle] if has_week else [cycle]
        self.no_cutoffs = np.full(cycle, np.inf)

        self.short_window = max(round(1.5 * steps_in_day), 3)
        self.block = max(round(self.unit / 4), 1)
        self._reach = max(3 * self.lead, round(14 * self.unit))
        n_empty = 7 * self.short_window + self._reach
        # Rounded up to whole blocks.
        self.first_open = n_empty + -n_empty % self.block
        self.end = self.first_open + pace["n_kept"]
        require(self.end * cycle < _MOST_CELLS, "a Pace is too long")

    def scales(self) -> Node:
        n_seasons = new_tuple(self.n_seasons)
        return new_object("TimeScales", time_unit=self.unit, n_seasons=n_seasons)

    def knots(self) -> Array:
        """The usual lead has a knot to itself."""
        lead = self.lead
        n_near = 1 + round(2 * np.log(lead))
        near = np.geomspace(1, lead, n_near)
        far = np.geomspace(lead + 1, self._reach, 6)
        just_before = max(lead - 1, 1)
        leads = np.rint([*near, just_before, *far])
        return np.unique(leads).astype(int)

    def next_cutoffs(self, follower: Node, has_issues: bool) -> Array:
        """Return the cutoff of each season's next row. The rows of one issue share theirs."""
        visit = self._pace["visit"]
        banks = follower["arguments"]["banks"]["items"]
        times_by_bank = [array_in(bank, "times") for bank in banks]
        times = max(times_by_bank, key=len)

        # Each season moves on by whole turns, to its first time after the latest of all.
        n_turns = 1 + (times.max() - times) // visit
        times = times + visit * n_turns
        if has_issues:
            times[:] = times.max()
        return times - self._pace["lead"]

    def totals(self, key: Key, means: Array, worth: Array | float = 1) -> tuple[Key, Node]:
        """Return a running mean that has this share of its full weight after the open rows."""
        _, halflife, cycle = key
        n_seasons = 1 if cycle is None else self.n_seasons[cycle]
        n_columns = means.shape[-1]
        means = np.broadcast_to(means, (n_seasons, n_columns))

        n_turns = (self.end - self.first_open) / n_seasons
        n_halvings = min(n_turns / (halflife or np.inf), 100)
        full_weight = 1 + halflife / np.log(2)
        weight = worth * full_weight * 2**n_halvings
        weights = np.where(np.isnan(means), 0, weight)
        return key, new_object("Totals", means=means, weights=weights)


class Filters(NamedTuple):
    """``k`` filters of ``d`` series."""

    #: ``(k,)``: in rows, or for a seasonal filter in turns.
    halflives: Array
    is_seasonal: Array
    has_slopes: Array
    #: ``(seasons, d, k)``, and ``(seasons, d, k, terms)``.
    levels: Array
    slopes: Array
    weights: Array  # (d, k)
    #: For `at_staleness`: the share of each filter's lead over the lasting one that was kept.
    fading: Array

    @classmethod
    def of(cls, follower: Node, cutoffs: Array) -> "Filters":
        """Read each season's states as of its own cutoff."""
        banks = follower["arguments"]["banks"]["items"]
        covariances = [array_in(bank, "covariance") for bank in banks]
        most_states = max(covariance.shape[-1] for covariance in covariances)

        rates = []
        is_seasonal = []
        has_slopes = []
        states = []
        for bank, covariance in zip(banks, covariances, strict=True):
            n_seasons, d, n_filters, n_states, _ = covariance.shape
            trail = bank["arguments"]["weights"]
            flat = states_at(trail, cutoffs)
            padded = np.zeros((len(cutoffs), d, n_filters, most_states))
            padded[..., :n_states] = flat.reshape(-1, d, n_filters, n_states)
            states.append(padded)

            rates += list(array_in(bank, "rates") * n_states)
            is_seasonal += [n_seasons > 1] * n_filters
            has_slopes += [n_states > 1] * n_filters

        # In its steady state, a filter whose level gains the variance q keeps this share of it.
        q = np.array(rates)
        kept = 1 + q / 2 - np.sqrt(q + q**2 / 4)
        joined = np.concatenate(states, axis=2)
        blend = follower["arguments"]["blend"]
        return cls(
            halflives=-1 / np.log2(kept),
            is_seasonal=np.array(is_seasonal),
            has_slopes=np.array(has_slopes),
            levels=joined[..., 0],
            slopes=joined[..., 1:],
            weights=latest_state(blend["arguments"]["weights"]),
            fading=array_in(follower, "fading"),
        )

    def mean_with(self, halflife: float, is_seasonal: bool = False) -> Array:
        """Return the running mean ``(seasons, d)`` that the filters without slopes suggest."""
        is_of_kind = self.is_seasonal == is_seasonal
        own = np.flatnonzero(is_of_kind & ~self.has_slopes)
        if not len(own):
            return self.mean_with(halflife)
        wanted = np.array([halflife])
        (shares,) = shares_among(self.halflives[own], wanted)
        return self.levels[..., own] @ shares

    def blended_levels(self, weights: Array) -> Array:
        return (weights * self.levels).sum(axis=-1)

    def blended_slopes(self, weights: Array) -> Array:
        weighted = weights[..., None] * self.slopes
        return weighted.sum(axis=-2)

    def faded_weights(self, staleness: Array) -> Array:
        """Return the weights ``(m, d, k)`` at each staleness."""
        kept = at_staleness(self.fading, staleness)
        weights = self.weights * kept[:, None]
        lost = self.weights - weights
        weights[..., _LASTING] += lost.sum(axis=-1)
        return weights
