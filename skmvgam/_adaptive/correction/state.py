"""The one loop that screens rows, summarises their errors, forecasts, and settles.

The latest rows are *open*: their values may still change, or a forecast may be made from before
them. Once no open row can show a row to be faulty it is *settled*, and learnt from for good.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skmvgam._adaptive.correction.corrector import Correction, Corrector, NormalEquations
from skmvgam._adaptive.correction.features import Features
from skmvgam._adaptive.correction.summaries import ErrorRows, KnownAhead, OriginPairs, Sizes
from skmvgam._adaptive.faults.breaks import Regime
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._utils.arrays import Array, grouped, n_same_rows, rejoined
from skmvgam._utils.ewma import AllTotals
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import require, stored

# The features of an error take about a kilobyte.
_MOST_KEPT_ERRORS = 25_000


@stored("CorrectionState")
class CorrectionState(NamedTuple):
    """What the settled errors have taught."""

    #: The running means as they stood before this position. None starts them afresh.
    start: int
    totals: AllTotals | None
    equations: NormalEquations

    def _check_stored(self) -> None:
        require(self.totals, "the running means are missing")

    def check_fits(self, corrector: Corrector) -> None:
        """Raise ValueError unless it has all that the corrector's features need."""
        n_knots, d = corrector.usual_miss.shape
        p = corrector.feature_set.count_columns(d, self.totals)
        require(corrector.prior.shape[1] == p, "the features differ")

        products, coefficients, _ = self.equations
        require(coefficients.shape == (n_knots, d, p), "the regressions differ")
        require(products.shape[-1] == p + 1, "the regressions differ")


class TargetMeans(NamedTuple):
    """``m`` forecasts before their correction."""

    pairs: OriginPairs
    means: Array  # (m, d)
    #: ``(m, d)``: how many times larger than usual each error may well be.
    inflation: Array

    def take(self, rows: Array) -> "TargetMeans":
        """Return some of the forecasts."""
        return TargetMeans(
            pairs=self.pairs.take(rows),
            means=self.means[rows],
            inflation=self.inflation[rows],
        )


class Corrected(NamedTuple):
    """``m`` corrected means of ``d`` series, on the scale of the values. Arrays are ``(m, d)``."""

    centres: Array
    #: As in `Correction`.
    scales: Array
    sizes: Sizes
    of_nowcasts: Array
    #: The standard deviations that missing covariates add, beyond what the scales allow for.
    imputation_sds: Array
    #: The factors by which breaks have multiplied the series.
    gains: Array


def corrected(
    targets: TargetMeans, correction: Correction, features: Features, regime: Regime, units: Array
) -> Corrected:
    """Put a correction, in the errors' ``units``, together with the means that it corrects."""
    # As far as the covariates were missing at the origin too, the errors have shown their effect.
    origins = targets.pairs.origins
    shared = np.minimum(targets.inflation, features.inflation(origins))
    shifts = features.inflated(correction.shift, origins, shared)
    excess = targets.inflation**2 - shared**2
    # A normal variable's standard deviation is sqrt(pi / 2) times its mean size.
    unshared = np.sqrt(np.pi / 2 * excess)

    factors = regime.gains * units
    return Corrected(
        centres=regime.applied(targets.means + units * shifts),
        scales=factors * shared * correction.scale,
        sizes=correction.sizes,
        of_nowcasts=factors * shared * correction.of_nowcasts,
        imputation_sds=factors * unshared,
        gains=regime.gains,
    )


def error_rows(faults: Faults, ahead: KnownAhead, first: int, as_of: int) -> ErrorRows:
    """Return the screened errors from ``first`` to ``as_of``. ``ahead`` has the readings' rows."""
    readings = faults.readings
    first_row = first - readings.start
    end_row = as_of + 1 - readings.start
    rows = slice(first_row, end_row)
    return ErrorRows(
        start=first,
        errors=faults.errors(first, as_of),
        inflation=readings.inflation[rows],
        is_expected=faults.is_expected[rows],
        ahead=ahead.take(rows),
    )


class OpenEquations(NamedTuple):
    """Equations that have the open rows too. They hold for as long as those rows do not change."""

    rows: ErrorRows
    equations: list[NormalEquations]
    #: Of those rows, unless they would take much memory.
    features: Features | None

    def _first_change(self, rows: ErrorRows) -> int:
        """Return the position at which the rows that both have stop being the same."""
        first = max(rows.start, self.rows.start)
        old_start = first - self.rows.start
        new_start = first - rows.start
        old = np.column_stack(self.rows.parts())[old_start:]
        new = np.column_stack(rows.parts())[new_start:]
        return first + n_same_rows(old, new)

    def still_true(self, rows: ErrorRows) -> "OpenEquations":
        """Return the part that holds for these rows."""
        changed = self._first_change(rows)
        equations = [each for each in self.equations if each.end <= changed]
        ends_alike = changed == rows.end == self.rows.end
        covers_rows = self.rows.start <= rows.start
        features = self.features if ends_alike and covers_rows else None
        return OpenEquations(rows, equations, features)


@dataclass(frozen=True, eq=False)
class OnlineCorrection:
    """A fitted correction, and the rows that it is to run on."""

    corrector: Corrector
    faults: Faults
    #: For the rows of the readings.
    ahead: KnownAhead
    #: Gives the first position that is open, once the newest outcome is at a position.
    first_open: Callable[[int], int]
    #: These only save time: what the last update worked out, and the features of all the rows.
    known: OpenEquations | None = None
    _whole: dict[int, OpenEquations] = field(default_factory=dict)

    def read(self, state: CorrectionState, as_of: int) -> OpenEquations:
        """Return the errors from the state's start as of a position, and what is known of them.

        Their features may begin earlier.
        """
        is_whole = as_of + 1 == self.faults.readings.end
        if is_whole and state.start in self._whole:
            return self._whole[state.start]

        rows = error_rows(self.faults, self.ahead, state.start, as_of)
        if self.known:
            known = self.known.still_true(rows)
        else:
            known = OpenEquations(rows, equations=[], features=None)

        if known.features is None:
            features = Features(rows, self.corrector.feature_set, state.totals)
            known = known._replace(features=features)
        if is_whole:
            self._whole[state.start] = known
        return known

    def segments(
        self, state: CorrectionState, origins: Array, last: int | None = None
    ) -> Iterator[tuple[Array, "Segment"]]:
        """Go through the origins in order of time, and settle rows on the way to keep memory flat.

        Each segment comes with the places of its origins. The last reads on to the position
        ``last``, unless a fault is found before that.
        """
        ends = origins if last is None else np.append(origins, last)
        segment = None
        for rows in self.faults.segments(ends):
            stop_if_cancelled()
            places = rows[rows < len(origins)]
            if not len(places):
                return
            if segment is not None:
                state = segment.settled()
            as_of = int(ends[rows].max())
            segment = Segment(self, state, as_of)
            yield places, segment


class Segment:
    """The errors as they were read at one position, which serve until the next fault is found."""

    def __init__(self, online: OnlineCorrection, state: CorrectionState, as_of: int) -> None:
        self._online = online
        self._corrector = online.corrector
        self._faults = online.faults
        self.state = state
        self.as_of = as_of

        self._rows, self._known, features = online.read(state, as_of)
        assert features is not None
        self.features = features
        first_row = state.start - features.start
        #: The positions from the state's start, and ``(n, d)`` arrays for them as in `Summaries`.
        self.positions = np.arange(state.start, as_of + 1)
        self.errors = features.errors[first_row:]
        self.is_absurd = features.is_absurd[first_row:]

        self.first_open = online.first_open(as_of)
        first_changeable = self.first_open - online.faults.screen.hindsight
        #: The position before which the rows can be settled.
        self.final = max(first_changeable, state.equations.end)

    @cached_property
    def _final_periods(self) -> list[NormalEquations]:
        """`Corrector.periods`, from the state up to the position `final`."""
        return self._corrector.periods(
            self.state.equations,
            self.features,
            end=self.final,
            known=self._known,
        )

    def _periods(self, end: int) -> list[NormalEquations]:
        *earlier, latest = self._final_periods
        later = self._corrector.periods(latest, self.features, end, self._known)
        return earlier + later

    def open_equations(self) -> OpenEquations:
        """Return the equations at the start of each period, and those of all the rows."""
        end = self.features.end
        periods = self._periods(end)
        latest = self._corrector.learn(periods[-1], self.features, end, self._known)
        later = [each for each in periods if each.end > self.final]

        is_small = self.features.errors.size <= _MOST_KEPT_ERRORS
        kept_features = self.features if is_small else None
        return OpenEquations(self._rows, [*later, latest], kept_features)

    def _by_period(self, pairs: OriginPairs, ends: Array) -> Correction:
        """Forecast each pair's errors with what the whole periods before its end teach."""
        periods = self._periods(int(ends.max()))
        starts = [each.end for each in periods[1:]]
        chosen = np.searchsorted(starts, ends, side="right")
        coefficients = [each.coefficients for each in periods]
        return self._corrector.apply_each(coefficients, chosen, self.features, pairs)

    def _by_origin(self, pairs: OriginPairs) -> Correction:
        """Forecast each pair's errors with all that the rows up to its origin teach."""
        corrector = self._corrector
        equations = self.state.equations
        groups = grouped(pairs.origins)
        parts = []
        for group in groups:
            own = pairs.take(group)
            end = int(own.origins[0]) + 1
            equations = corrector.learn(equations, self.features, end, self._known)
            coefficients = corrector.solved(equations)
            correction = corrector.apply(coefficients, self.features, own)
            parts.append(correction)
        return rejoined(parts, groups)

    def correction(self, pairs: OriginPairs) -> Correction:
        """Forecast the errors, in their units."""
        if self._corrector.settings.solves_each_origin:
            return self._by_origin(pairs)
        return self._by_period(pairs, pairs.origins + 1)

    def _corrected(self, targets: TargetMeans, correction: Correction, regime: Regime) -> Corrected:
        """As `corrected`, with this segment's features and units."""
        return corrected(
            targets=targets,
            correction=correction,
            features=self.features,
            regime=regime,
            units=self._faults.screen.units,
        )

    def forecast(self, targets: TargetMeans) -> Corrected:
        """Correct the means by what each origin knew."""
        origins = targets.pairs.origins
        correction = self.correction(targets.pairs)
        regime = self._faults.regime_known_at(origins)
        return self._corrected(targets, correction, regime)

    def hindcast(self, targets: TargetMeans) -> Corrected:
        """Correct the means of past rows, under the breaks that are now known."""
        positions = targets.pairs.origins + targets.pairs.leads
        correction = self._by_period(targets.pairs, positions)
        regime = self._faults.regime(positions, self.as_of)
        return self._corrected(targets, correction, regime)

    def settled(self) -> CorrectionState:
        """Learn for good from the rows that are final, and let go of those no longer needed."""
        checkpoints = self._faults.screen.checkpoints
        needed = checkpoints.first_needed(self.first_open, self._corrector.reach)
        start = max(needed, self.state.start)
        last_period = self._final_periods[-1]
        return CorrectionState(
            start=start,
            totals=self.features.totals_before(start),
            equations=self._corrector.learn(last_period, self.features, self.final),
        )
