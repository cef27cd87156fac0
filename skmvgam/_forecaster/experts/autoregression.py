"""A direct regression of each series on its own recent values and the covariates.

All values are put on a local scale, ``asinh((y - level) / scale)``, which follows the series and
tames its spikes. There is a ridge regression for each knot of the lead: first of all the series
together, then of each, and then of each season. It gives the centre, and the additive model lends
the spread.
"""

from dataclasses import dataclass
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
        anchors, places = np.unique(origins // stride * stride, return_inverse=True)
        blocks = row_blocks(len(anchors), _WORK_ARRAYS * settings.n_sampled * len(past.names))
        parts = [cls._at_anchors(past, anchors[block], stride, settings) for block in blocks]
        return cls(*map(np.concatenate, zip(*parts, strict=True))).take(places)

    @classmethod
    def _at_anchors(
        cls, past: Past, anchors: Array, stride: int, settings: AutoregressionSettings
    ) -> "_LocalScale":
        def sampled(span: float) -> Array:
            """Return values ``(anchors, d, n)`` from so many of the latest time units."""
            n_rows = int(min(span * past.scales.time_unit, past.context - stride))
            ages = np.arange(n_rows)
            ages = ages[regression.evenly_spread(ages) * n_rows < settings.n_sampled]
            return past.values.at(anchors[:, None] - ages).swapaxes(1, 2)

        levels = known_quantiles(sampled(settings.level_span), [0.5])[..., 0]
        values = sampled(settings.scale_span)
        quartiles = known_quantiles(values, [0.25, 0.5, 0.75])
        low, median, high = np.moveaxis(quartiles, -1, 0)
        # A series that mostly rests has no distance between its quartiles.
        deviations = known_mean(np.abs(values - median[..., None]), axis=-1)
        scales = np.maximum((high - low) / 1.35, deviations / 2)
        return cls(levels, np.where(scales > 0, scales, np.nan))

    def take(self, rows: Array) -> "_LocalScale":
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
        self._past = past
        self._kinds = kinds
        self._settings = settings
        self._origins = np.unique(origins)
        self._scale = _LocalScale.at(past, self._origins, settings)
        self._of_origins = self._scale.applied(np.array(self._at_origins(self._origins)))
        self._covariates = RowValues(kinds.standardised(past.covariates), past.start)
        days_off = past.calendar_numbers(past.dates).get("dayoff")
        self._days_off = None if days_off is None else RowValues(days_off, past.start)

    def _at_origins(self, origins: Array) -> list[Array]:
        """Return the latest values, and their means over ever longer spans."""
        past = self._past
        values = past.values
        last = past.latest(origins)
        span = max(round(past.scales.time_unit), 2)
        spans = [max(span // 4, 3), span, 7 * span]
        own = past.same_season(
            origins - 1, past.dates.seasons[origins - past.start], 0, self._settings.n_recent_turns
        )
        turns = values.at(own)
        found = [values.at(origins - 1), values.at(origins - 2), turns[:, 0], known_mean(turns, 1)]
        found += [values.mean(origins, min(each, past.context)) for each in spans]
        found.append(values.mean(origins - span, span))
        # The course of the last time unit, in eighths, and its extremes.
        eighth = max(span // 8, 1)
        found += [values.mean(origins - k * eighth, eighth) for k in range(1, 8)]
        window = values.at(origins[:, None] - np.arange(0, span, max(span // _MOST_SEASONS, 1)))
        found += [np.fmin.reduce(window, axis=1), np.fmax.reduce(window, axis=1)]
        return [last, *(or_else(each, last) for each in found)]

    def _in_seasons(self, questions: Questions, latest: Array) -> list[Array]:
        """Return the values in the target's season of each cycle; ``latest`` are the main one's."""
        past, settings = self._past, self._settings
        origins = questions.origins
        turns = past.values.at(latest)
        recent = known_mean(turns[:, : settings.n_recent_turns], axis=1)
        found = [known_mean(turns, axis=1), *turns[:, :3].swapaxes(0, 1)]
        for step in (-1, 1):
            beside = np.where(latest[:, 0] >= past.start, latest[:, 0] + step, latest[:, 0])
            found.append(or_else(past.values.at(past.within_context(origins, beside)), turns[:, 0]))
        for cycle in range(1, questions.dates.seasons.shape[1]):
            turns = past.values.at(past.same_season(origins, questions.dates.seasons, cycle, 4))
            found += [turns[:, 0], known_mean(turns, axis=1)]
        return [recent, *(or_else(each, recent) for each in found)]

    def _of_covariates(self, questions: Questions, latest: Array) -> Array:
        """Return the covariates at the target and where the lagged values are, ``(m, d, p)``."""
        past, settings = self._past, self._settings
        origins = questions.origins
        earlier = self._covariates
        span = max(round(past.scales.time_unit), 2)
        usual = earlier.mean(origins, min(round(settings.level_span * span), past.context))
        at_target = self._kinds.standardised(questions.covariates)
        turns = earlier.at(latest[:, : settings.n_recent_turns])
        found = [*at_target.swapaxes(0, 1), turns[:, 0], known_mean(turns, axis=1)]
        found += [earlier.at(origins), earlier.mean(origins, span)]
        if (last_cycle := questions.dates.seasons.shape[1] - 1) > 0:
            in_week = past.same_season(origins, questions.dates.seasons, last_cycle, 1)
            found.append(earlier.at(in_week[:, 0]))
        changes = np.concatenate([each - usual for each in found], axis=-1)
        changes, now, before = (
            np.clip(each, -settings.farthest, settings.farthest)
            for each in (changes, at_target[:, 0], turns[:, 0])
        )
        # A change in the square lets an effect bend, as that of temperature does.
        return np.concatenate([changes, now, now**2 - before**2], axis=-1)

    def _of_calendar(self, questions: Questions, latest: Array) -> Array:
        """Return flags ``(m, d, p)`` for the kind of day, and for that of the lagged values."""
        numbers = self._past.calendar_numbers(questions.dates)
        flags = [np.ones((len(latest), len(self._past.names)))]
        if self._days_off is not None and self._past.calendar.step_in_days <= 1:
            flags += list(numbers["daytype"] == np.arange(HOLIDAY + 1)[:, None, None])
            flags += [self._days_off.at(rows) for rows in (latest[:, 0], questions.origins)]
        flags += [own for name, own in numbers.items() if name not in ("tod", "doy", "daytype")]
        return np.stack(flags, axis=-1)

    def matrix(self, questions: Questions) -> tuple[Array, _LocalScale]:
        """Return the features ``(m, d, p)``, of which the first is a constant, and the scale."""
        past, settings = self._past, self._settings
        places = np.searchsorted(self._origins, questions.origins)
        scale = self._scale.take(places)
        latest = past.same_season(
            questions.origins, questions.dates.seasons, 0, settings.n_usual_turns
        )
        at_origins = self._of_origins[:, places]
        in_seasons = scale.applied(np.array(self._in_seasons(questions, latest)))
        lags = or_else(np.vstack([at_origins, in_seasons]), 0)
        lags = np.moveaxis(lags, 0, -1)

        d = lags.shape[1]
        shared = lags[..., [0, 6, len(at_origins) + 2]]
        of_others = (shared.sum(axis=1, keepdims=True) - shared) / max(d - 1, 1)
        flags = self._of_calendar(questions, latest)
        parts = [flags, lags, of_others, self._of_covariates(questions, latest)]
        return np.concatenate([or_else(part, 0) for part in parts], axis=-1), scale


def _season_groups(past: Past, questions: Questions) -> tuple[Array, int]:
    """Return the targets' groups of seasons, and their number. Only a day has more than one."""
    if not past.calendar.is_within_days:
        return np.zeros(len(questions.targets), dtype=int), 1
    cycle = past.scales.n_seasons[0]
    n_groups = min(cycle, _MOST_SEASONS)
    return questions.dates.seasons[:, 0] * n_groups // cycle, n_groups


def _coefficients(products: Array) -> Array:
    """Return the coefficients ``(seasons, d, p)`` from each season's products."""
    by_series = products.sum(axis=0)
    levels = [by_series.sum(axis=0), by_series]
    if len(products) > 1:
        beside = np.roll(products, 1, axis=0) + np.roll(products, -1, axis=0)
        levels.append(products + _NEIGHBOURS * beside)
    no_prior = np.zeros((products.shape[-1] - 1, 1))
    coefficients = regression.ridge(levels[0], np.array(_PENALTIES[0]), no_prior, _LEAST_SQUARE)

    # A prior is worth more rows where the residuals are larger.
    contrast = np.append(coefficients, -1)
    variances = by_series @ contrast @ contrast / (by_series[:, 0, 0] + 1)
    variances = np.maximum(variances, _LEAST_VARIANCE)[:, None]
    for own, penalty in zip(levels[1:], _PENALTIES[1:], strict=False):
        coefficients = regression.ridge(own, penalty * variances, coefficients, _LEAST_SQUARE)
    return coefficients[..., 0].reshape(*products.shape[:2], -1)


def _products(training: Training, design: _Design, questions: Questions) -> Array:
    """Return the products ``(2, seasons, d, p + 1, p + 1)`` before the cut, and from it on."""
    past = training.past
    seasons, n_seasons = _season_groups(past, questions)
    groups = n_seasons * (questions.targets >= training.cut) + seasons
    products = None
    for block in np.array_split(
        np.argsort(groups, kind="stable"), -(-len(groups) * len(training.names) // 40_000)
    ):
        own = questions.take(block)
        features, scale = design.matrix(own)
        responses = scale.applied(past.values.at(own.targets))
        recency = 0.5 ** ((training.end - own.targets) / (_HALFLIFE * past.scales.time_unit))
        weights = np.isfinite(responses).T * recency
        rows = np.dstack([features, np.nan_to_num(responses)]).swapaxes(0, 1)
        if products is None:
            products = np.zeros((2 * n_seasons, len(rows), rows.shape[-1], rows.shape[-1]))
        for places in grouped(groups[block]):
            group = groups[block[places[0]]]
            products[group] += regression.products_of(rows[:, places], weights[:, places])
    assert products is not None
    return products.reshape(2, n_seasons, *products.shape[1:])


@stored("Autoregression")
@dataclass(frozen=True, eq=False)
class Autoregression(Member):
    settings: AutoregressionSettings
    kinds: CovariateKinds
    knots: Annotated[Array, Shape("i", ("knots",))]
    coefficients: Annotated[Array, floats("knots", "seasons", "d", "p")]

    @classmethod
    def fit(cls, training: Training) -> Fits:
        past = training.past
        settings = AutoregressionSettings()
        n_rows = training.end - past.start
        reach = max(min(training.n_leads, n_rows // 3), 1)
        n_knots = 1 + int(np.ceil(np.log(reach) / np.log(_KNOT_RATIO)))
        knots = np.unique(np.rint(np.geomspace(1, reach, n_knots))).astype(int)

        first = past.start + min(
            round(settings.n_recent_turns * past.scales.time_unit), n_rows // 5
        )
        targets = np.arange(first + 1, training.end)
        n_wanted = np.clip(_ROWS_OF_ALL_SERIES / len(training.names), *_ROWS_OF_ONE_SERIES)
        targets = targets[regression.thinned(targets, n_wanted / len(targets))]
        by_knot = np.maximum(targets - regression.leads_around(knots, targets), first)
        design = _Design(past, by_knot, training.kinds, settings)
        early, final = [], []
        for origins in by_knot:
            stop_if_cancelled()
            questions = training.questions(origins, targets)
            before, after = _products(training, design, questions)
            early.append(_coefficients(before))
            final.append(_coefficients(before + after))
        fitted = [cls(settings, training.kinds, knots, np.array(each)) for each in (early, final)]
        return Fits(fitted[0], lambda: fitted[1])

    def quantiles(self, past: Past, questions: Questions, help: Help) -> Array:
        design = _Design(past, questions.origins, self.kinds, self.settings)
        features, scale = design.matrix(questions)
        seasons, _ = _season_groups(past, questions)
        coefficients = regression.at_leads(self.coefficients, self.knots, questions.leads, seasons)
        centres = scale.undone((features * coefficients).sum(axis=-1))
        spread = help.additive - help.additive[..., [MEDIAN]]
        # A regression of bounded values cannot say how far beyond its bound a median lies.
        return (np.where(help.is_resting, np.nan, centres)[..., None] + spread)[None]
