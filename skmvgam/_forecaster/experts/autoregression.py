"""A direct regression of each series on its own recent values and the covariates.

All values are put on a local scale, ``asinh((y - level) / scale)``, which follows the series and
tames its spikes. There is a ridge regression for each knot of the lead: first of all the series
together, then of each, and then of each season. It gives the centre, and the additive model lends
the spread.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction import regression
from skmvgam._forecaster.experts.base import (
    MEDIAN,
    CovariateKinds,
    Fits,
    Help,
    Member,
    Past,
    Questions,
    RowValues,
    Training,
)
from skmvgam._input.time.special_days import HOLIDAY
from skmvgam._utils.arrays import Array, grouped, known_mean, known_quantiles, or_else, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import Shape, floats, stored

# The pull on the coefficients of all the series, of each, and of each season, in rows.
_PENALTIES = (10.0, 60.0, 100.0)
_LEAST_SQUARE = 0.1
_LEAST_VARIANCE = 1e-6
# The half-life of a row's weight, in time units.
_HALFLIFE = 1000.0
# A season's neighbours count for this much in its regression.
_NEIGHBOURS = 0.3
_MOST_SEASONS = 24
_KNOT_RATIO = 2.5
_WORK_ARRAYS = 8
# The lags of one origin and series take about this many numbers, while they are worked out.
_LAG_NUMBERS = 100
# A knot is fitted to about this many rows of all the series, within these limits for each.
_ROWS_OF_ALL_SERIES = 30_000
_ROWS_OF_ONE_SERIES = (3000, 30_000)


@stored("AutoregressionSettings")
class AutoregressionSettings(NamedTuple):
    #: The level is the median of this many time units, and the scale the spread of this many.
    level_span: float = 14.0
    scale_span: float = 56.0
    #: Each is taken from this many of those rows.
    n_sampled: int = 168
    #: The turns of a cycle that a season's recent and usual values are the means of.
    n_recent_turns: int = 7
    n_usual_turns: int = 28
    #: The same for the usual value in each longer cycle.
    n_long_turns: int = 8
    #: A covariate is held within this many of its standard deviations from its recent mean.
    farthest: float = 5.0


class _LocalScale(NamedTuple):
    """The level and the scale ``(m, d)`` of the series at some origins."""

    levels: Array
    scales: Array

    @classmethod
    def at(cls, past: Past, origins: Array, settings: AutoregressionSettings) -> "_LocalScale":
        """They are worked out once in a quarter of a time unit."""
        stride = max(round(past.scales.time_unit / 4), 1)
        rounded_down = origins // stride * stride
        anchors, places = np.unique(rounded_down, return_inverse=True)

        values_per_anchor = _WORK_ARRAYS * settings.n_sampled * len(past.names)
        levels = []
        scales = []
        for block in row_blocks(len(anchors), values_per_anchor):
            part = cls._at_anchors(past, anchors[block], stride, settings)
            levels.append(part.levels)
            scales.append(part.scales)
        at_anchors = cls(np.concatenate(levels), np.concatenate(scales))
        return at_anchors.take(places)

    @classmethod
    def _at_anchors(
        cls, past: Past, anchors: Array, stride: int, settings: AutoregressionSettings
    ) -> "_LocalScale":
        """Return the median and a robust standard deviation of the rows up to each anchor."""

        def sampled(span: float) -> Array:
            """Return values ``(anchors, d, n)`` from so many of the latest time units."""
            # An anchor is up to a stride before its origin, whose context must hold the rows.
            most_rows = past.context - stride
            n_rows = int(min(span * past.scales.time_unit, most_rows))
            ages = np.arange(n_rows)
            is_sampled = regression.evenly_spread(ages) * n_rows < settings.n_sampled
            positions = anchors[:, None] - ages[is_sampled]
            return past.values.at(positions).swapaxes(1, 2)

        levels = known_quantiles(sampled(settings.level_span), [0.5])[..., 0]

        values = sampled(settings.scale_span)
        quartiles = known_quantiles(values, [0.25, 0.5, 0.75])
        low, median, high = np.moveaxis(quartiles, -1, 0)
        # The quartiles of a normal law are 1.35 standard deviations apart.
        quartile_sds = (high - low) / 1.35
        # A series that mostly rests has no distance between its quartiles.
        distances = np.abs(values - median[..., None])
        deviations = known_mean(distances, axis=-1)
        scales = np.maximum(quartile_sds, deviations / 2)
        scales = np.where(scales > 0, scales, np.nan)
        return cls(levels, scales)

    def take(self, rows: slice | Array) -> "_LocalScale":
        return _LocalScale(self.levels[rows], self.scales[rows])

    def applied(self, values: Array) -> Array:
        return np.arcsinh((values - self.levels) / self.scales)

    def undone(self, values: Array) -> Array:
        return self.levels + self.scales * np.sinh(values)


class _Design:
    """Makes the regression's features from some rows, for forecasts from any of some origins."""

    def __init__(
        self, past: Past, origins: Array, kinds: CovariateKinds, settings: AutoregressionSettings
    ) -> None:
        """Work out what depends on the origin alone, once for each distinct origin."""
        self._past = past
        self._kinds = kinds
        self._settings = settings
        self._origins = np.unique(origins)
        self._scale = _LocalScale.at(past, self._origins, settings)
        by_block = []
        for block in row_blocks(len(self._origins), _LAG_NUMBERS * len(past.names)):
            lags = self._at_origins(self._origins[block])
            by_block.append(self._scale.take(block).applied(lags))
        self._of_origins = np.concatenate(by_block, axis=1)
        self._covariates = RowValues(kinds.standardised(past.covariates), past.start)

        days_off = past.calendar_numbers(past.dates).get("dayoff")
        self._days_off = None if days_off is None else RowValues(days_off, past.start)

    def _in_longer_cycles(self, ends: Array, seasons: Array) -> list[Array]:
        """Return a season's latest value ``(m, d)`` and its mean, in each cycle but the main."""
        past = self._past
        lags = []
        for cycle in range(1, seasons.shape[1]):
            same_season = past.same_season(ends, seasons, cycle, self._settings.n_long_turns)
            turns = past.values.at(same_season)
            lags += [turns[:, 0], known_mean(turns, axis=1)]
        return lags

    def _at_origins(self, origins: Array) -> Array:
        """Return ``(p, m, d)``: the latest values, and their means over ever longer spans."""
        past = self._past
        values = past.values
        span = max(round(past.scales.time_unit), 2)

        # The two rows before the origin, and its own season in earlier turns of the main cycle.
        seasons = past.dates.seasons[origins - past.start]
        same_season = past.same_season(
            origins=origins - 1,
            seasons=seasons,
            cycle=0,
            n_turns=self._settings.n_recent_turns,
        )
        turns = values.at(same_season)
        lags = [
            values.at(origins - 1),
            values.at(origins - 2),
            turns[:, 0],
            known_mean(turns, axis=1),
        ]

        # The means of the last quarter, one and seven time units, and of the last unit but one.
        quarter = max(span // 4, 3)
        for n_rows in (quarter, span, 7 * span):
            lags.append(values.mean(origins, min(n_rows, past.context)))
        lags.append(values.mean(origins - span, span))

        # The course of the last time unit, in eighths, and its extremes.
        eighth = max(span // 8, 1)
        for k in range(1, 8):
            lags.append(values.mean(origins - k * eighth, eighth))
        stride = max(span // _MOST_SEASONS, 1)
        ages = np.arange(0, span, stride)
        window = values.at(origins[:, None] - ages)
        lowest = np.fmin.reduce(window, axis=1)
        highest = np.fmax.reduce(window, axis=1)
        lags += [lowest, highest]

        # Beside these, the last value shows how unusual it is for its weekday.
        lags += self._in_longer_cycles(origins - 1, seasons)

        last = past.latest(origins)
        lags = [or_else(lag, last) for lag in lags]
        return np.array([last, *lags])

    def _in_seasons(self, questions: Questions, latest: Array) -> Array:
        """Return the values ``(p, m, d)`` in the target's season of each cycle.

        ``latest`` has that season's positions ``(m, turns)`` in the main cycle, the newest first.
        """
        past = self._past
        origins = questions.origins
        seasons = questions.dates.seasons

        turns = past.values.at(latest)
        recent_turns = turns[:, : self._settings.n_recent_turns]
        recent = known_mean(recent_turns, axis=1)
        usual = known_mean(turns, axis=1)
        last_three = turns[:, :3].swapaxes(0, 1)
        lags = [usual, *last_three]

        # The rows on either side of the newest turn.
        newest = latest[:, 0]
        is_known = newest >= past.start
        for step in (-1, 1):
            beside = np.where(is_known, newest + step, newest)
            beside = past.within_context(origins, beside)
            neighbours = past.values.at(beside)
            lags.append(or_else(neighbours, turns[:, 0]))

        lags += self._in_longer_cycles(origins, seasons)
        lags = [or_else(lag, recent) for lag in lags]
        return np.array([recent, *lags])

    def _of_covariates(self, questions: Questions, latest: Array) -> Array:
        """Return the covariates at the target and where the lagged values are, ``(m, d, p)``."""
        past = self._past
        settings = self._settings
        earlier = self._covariates
        origins = questions.origins
        seasons = questions.dates.seasons
        span = max(round(past.scales.time_unit), 2)

        at_target = self._kinds.standardised(questions.covariates)
        recent_positions = latest[:, : settings.n_recent_turns]
        turns = earlier.at(recent_positions)
        lags = [
            *at_target.swapaxes(0, 1),
            turns[:, 0],
            known_mean(turns, axis=1),
            earlier.at(origins),
            earlier.mean(origins, span),
        ]
        last_cycle = seasons.shape[1] - 1
        if last_cycle > 0:
            in_week = past.same_season(origins, seasons, last_cycle, n_turns=1)
            lags.append(earlier.at(in_week[:, 0]))

        # Like the outcomes, they are measured from their level over the latest rows.
        n_level_rows = round(settings.level_span * span)
        usual = earlier.mean(origins, min(n_level_rows, past.context))
        changes = np.concatenate([lag - usual for lag in lags], axis=-1)

        limit = settings.farthest
        changes = np.clip(changes, -limit, limit)
        now = np.clip(at_target[:, 0], -limit, limit)
        before = np.clip(turns[:, 0], -limit, limit)
        # A change in the square lets an effect bend, as that of temperature does.
        change_in_square = now**2 - before**2
        return np.concatenate([changes, now, change_in_square], axis=-1)

    def _of_calendar(self, questions: Questions, latest: Array) -> Array:
        """Return flags ``(m, d, p)`` for the kind of day, and for that of the lagged values."""
        past = self._past
        numbers = past.calendar_numbers(questions.dates)
        m = len(latest)
        d = len(past.names)
        intercept = np.ones((m, d))
        flags: list[Array] = [intercept]

        if self._days_off is not None and past.calendar.step_in_days <= 1:
            for day_type in np.arange(HOLIDAY + 1):
                flags.append(numbers["daytype"] == day_type)
            flags.append(self._days_off.at(latest[:, 0]))
            flags.append(self._days_off.at(questions.origins))

        for name, column in numbers.items():
            if name not in ("tod", "doy", "daytype"):
                flags.append(column)
        return np.stack(flags, axis=-1)

    def matrix(self, questions: Questions) -> tuple[Array, _LocalScale]:
        """Return the features ``(m, d, p)``, of which the first is a constant, and the scale."""
        places = np.searchsorted(self._origins, questions.origins)
        scale = self._scale.take(places)
        latest = self._past.same_season(
            origins=questions.origins,
            seasons=questions.dates.seasons,
            cycle=0,
            n_turns=self._settings.n_usual_turns,
        )

        at_origins = self._of_origins[:, places]
        in_seasons = scale.applied(self._in_seasons(questions, latest))
        lags = np.vstack([at_origins, in_seasons])
        lags = or_else(lags, 0)
        lags = np.moveaxis(lags, 0, -1)

        # Three of the lags also enter as their mean over the other series.
        last_value = 0
        mean_of_time_unit = 6
        newest_in_season = len(at_origins) + 2
        shared = lags[..., [last_value, mean_of_time_unit, newest_in_season]]
        n_others = max(lags.shape[1] - 1, 1)
        totals = shared.sum(axis=1, keepdims=True)
        of_others = (totals - shared) / n_others

        flags = self._of_calendar(questions, latest)
        covariates = self._of_covariates(questions, latest)
        parts = [flags, lags, of_others, covariates]
        parts = [or_else(part, 0) for part in parts]
        features = np.concatenate(parts, axis=-1)
        return features, scale


def _season_groups(past: Past, questions: Questions) -> tuple[Array, int]:
    """Return the targets' groups of seasons, and their number. Only a day has more than one."""
    if not past.calendar.is_within_days:
        return np.zeros(len(questions.targets), dtype=int), 1
    cycle = past.scales.n_seasons[0]
    n_groups = min(cycle, _MOST_SEASONS)
    seasons = questions.dates.seasons[:, 0]
    return seasons * n_groups // cycle, n_groups


def _coefficients(products: Array) -> Array:
    """Return the coefficients ``(seasons, d, p)`` from each season's products.

    Those of all the series are the prior of each series, and those are the prior of its seasons.
    """
    n_seasons, d, n_columns, _ = products.shape
    pooled_penalty, series_penalty, season_penalty = _PENALTIES
    by_series = products.sum(axis=0)
    of_all = regression.ridge(
        products=by_series.sum(axis=0),
        penalty=np.array(pooled_penalty),
        priors=np.zeros((n_columns - 1, 1)),
        least_square=_LEAST_SQUARE,
    )

    # A prior is worth more rows where the residuals are larger. With c = (b, -1), the sum of their
    # squares is c' [X y]' W [X y] c.
    contrast = np.append(of_all, -1)
    sums_of_squares = by_series @ contrast @ contrast
    total_weights = by_series[:, 0, 0]
    variances = sums_of_squares / (total_weights + 1)
    variances = np.maximum(variances, _LEAST_VARIANCE)[:, None]

    coefficients = regression.ridge(
        products=by_series,
        penalty=series_penalty * variances,
        priors=of_all,
        least_square=_LEAST_SQUARE,
    )
    if n_seasons > 1:
        # The seasons lie on a circle, so the last is beside the first.
        smoothed = np.roll(products, 1, axis=0)
        smoothed += np.roll(products, -1, axis=0)
        smoothed *= _NEIGHBOURS
        smoothed += products
        coefficients = regression.ridge(
            products=smoothed,
            penalty=season_penalty * variances,
            priors=coefficients,
            least_square=_LEAST_SQUARE,
        )
    return coefficients[..., 0].reshape(n_seasons, d, -1)


def _weighted_rows(
    training: Training, design: _Design, questions: Questions
) -> tuple[Array, Array]:
    """Return the features followed by the response, ``(d, m, p + 1)``, and weights ``(d, m)``."""
    past = training.past
    features, scale = design.matrix(questions)
    responses = scale.applied(past.values.at(questions.targets))
    rows = np.dstack([features, np.nan_to_num(responses)])

    ages = training.end - questions.targets
    halflife = _HALFLIFE * past.scales.time_unit
    recency = 0.5 ** (ages / halflife)
    weights = np.isfinite(responses).T * recency
    return rows.swapaxes(0, 1), weights


def _products(training: Training, design: _Design, questions: Questions) -> Array:
    """Return the products ``(2, seasons, d, p + 1, p + 1)`` before the cut, and from it on."""
    seasons, n_seasons = _season_groups(training.past, questions)
    is_late = questions.targets >= training.cut
    groups = n_seasons * is_late + seasons
    in_order = np.argsort(groups, kind="stable")
    d = len(training.names)
    n_blocks = math.ceil(len(groups) * d / 40_000)

    products = None
    for block in np.array_split(in_order, n_blocks):
        rows, weights = _weighted_rows(training, design, questions.take(block))
        if products is None:
            n_columns = rows.shape[-1]
            products = np.zeros((2 * n_seasons, d, n_columns, n_columns))
        own_groups = groups[block]
        for places in grouped(own_groups):
            group = own_groups[places[0]]
            products[group] += regression.products_of(rows[:, places], weights[:, places])
    assert products is not None
    return products.reshape(2, n_seasons, *products.shape[1:])


def _knots(reach: int) -> Array:
    """Return leads from one to ``reach``, evenly spaced in their logarithm and then rounded."""
    n_intervals = np.ceil(np.log(reach) / np.log(_KNOT_RATIO))
    leads = np.geomspace(1, reach, 1 + int(n_intervals))
    return np.unique(np.rint(leads)).astype(int)


def _training_pairs(
    training: Training, knots: Array, settings: AutoregressionSettings
) -> tuple[Array, Array]:
    """Return the origins ``(knots, m)`` and the targets ``(m,)`` that the knots are fitted to."""
    past = training.past
    n_rows = training.end - past.start
    # The earliest rows only serve as lags.
    n_recent_rows = round(settings.n_recent_turns * past.scales.time_unit)
    first_origin = past.start + min(n_recent_rows, n_rows // 5)

    targets = np.arange(first_origin + 1, training.end)
    rows_per_series = _ROWS_OF_ALL_SERIES / len(training.names)
    n_wanted = np.clip(rows_per_series, *_ROWS_OF_ONE_SERIES)
    is_taken = regression.thinned(targets, share=n_wanted / len(targets))
    targets = targets[is_taken]

    leads = regression.leads_around(knots, targets)
    origins = np.maximum(targets - leads, first_origin)
    return origins, targets


@stored("Autoregression")
@dataclass(frozen=True, eq=False)
class Autoregression(Member):
    settings: AutoregressionSettings
    kinds: CovariateKinds
    knots: Annotated[Array, Shape("i", ("knots",))]
    coefficients: Annotated[Array, floats("knots", "seasons", "d", "p")]

    @classmethod
    def fit(cls, training: Training) -> Fits:
        """Fit to the rows before the cut and to all of them, in one pass for each knot."""
        settings = AutoregressionSettings()
        knots = _knots(training.reach(training.end))
        origins_by_knot, targets = _training_pairs(training, knots, settings)
        design = _Design(training.past, origins_by_knot, training.kinds, settings)

        early_coefficients = []
        final_coefficients = []
        for origins in origins_by_knot:
            stop_if_cancelled()
            questions = training.questions(origins, targets)
            before, after = _products(training, design, questions)
            early_coefficients.append(_coefficients(before))
            # For many series these take hundreds of megabytes, so they are added in place.
            before += after
            final_coefficients.append(_coefficients(before))
            del before, after

        early = cls(
            settings=settings,
            kinds=training.kinds,
            knots=knots,
            coefficients=np.array(early_coefficients),
        )
        final = replace(early, coefficients=np.array(final_coefficients))
        return Fits(early, lambda: final)

    def quantiles(self, past: Past, questions: Questions, help: Help) -> Array:
        """Return ``(1, m, d, levels)``: the additive model's quantiles, moved to these centres."""
        design = _Design(past, questions.origins, self.kinds, self.settings)
        features, scale = design.matrix(questions)
        seasons, _ = _season_groups(past, questions)
        coefficients = regression.at_leads(
            table=self.coefficients,
            knots=self.knots,
            leads=questions.leads,
            columns=seasons,
        )
        on_local_scale = (features * coefficients).sum(axis=-1)
        centres = scale.undone(on_local_scale)
        # A regression of bounded values cannot say how far beyond its bound a median lies.
        centres = np.where(help.is_resting, np.nan, centres)

        medians = help.additive[..., [MEDIAN]]
        spread = help.additive - medians
        quantiles = centres[..., None] + spread
        return quantiles[None]
