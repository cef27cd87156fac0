"""The list of the regression's features, which a model stores, and their values in some rows."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from skmvgam._adaptive.correction import kinds
from skmvgam._adaptive.correction.summaries import (
    ErrorRows,
    KnownAhead,
    OriginPairs,
    Summaries,
    SummarySettings,
    TimeScales,
)
from skmvgam._utils.arrays import Array, or_else
from skmvgam._utils.ewma import AllTotals
from skmvgam._utils.schema import stored

# The levels have half-lives from this many steps to this many time units, each four times the last.
_SHORTEST_STEPS = 3.0
_LONGEST = 40
# Half-lives in turns: of the main cycle's seasons, of any other's, and of the mean's parts.
_MAIN_CYCLE = (0.0, 2.0, 7.0, 28.0)
_OTHER_CYCLES = (3.0,)
_OF_PARTS = 3.0
# In units of the usual error in training.
_LARGEST_SPIKE = 20.0


@stored("FeatureSet")
@dataclass(frozen=True)
class FeatureSet:
    """What the regression's columns are: a constant, then `at_origin`, then `at_target`."""

    at_origin: tuple[kinds.OriginFeature, ...]
    at_target: tuple[kinds.TargetFeature, ...]
    #: The names of the last axes of `KnownAhead`.
    components: tuple[str, ...]
    nowcasts: tuple[str, ...]
    #: The half-life of the level that is expected before the regression adds to it, in steps.
    baseline: float
    scales: TimeScales
    settings: SummarySettings

    @classmethod
    def default(
        cls,
        scales: TimeScales,
        components: tuple[str, ...],
        nowcasts: tuple[str, ...] = (),
        settings: SummarySettings | None = None,
    ) -> Self:
        """Return the features of a new fit."""
        settings = settings or SummarySettings()
        level = settings.level * scales.time_unit
        longest = _LONGEST * scales.time_unit
        n_longer = int(np.log(longest / _SHORTEST_STEPS) / np.log(4))
        halflives = [_SHORTEST_STEPS * 4**power for power in range(n_longer + 1)]

        seasons = []
        for cycle in range(len(scales.n_seasons)):
            for halflife in _OTHER_CYCLES if cycle else _MAIN_CYCLE:
                seasons.append((halflife, cycle))

        at_origin = (
            *(kinds.Band(*pair) for pair in pairwise([0.0, *halflives])),
            kinds.Spike(_LARGEST_SPIKE),
            kinds.LatestChange(),
            *(kinds.OriginSeason(*each) for each in seasons),
            kinds.BandOfOthers(0.0, _SHORTEST_STEPS),
            kinds.BandOfOthers(0.0, level),
            kinds.Proportion(0.0),
            kinds.Proportion(_SHORTEST_STEPS),
            kinds.Proportion(level),
            kinds.SameDayBand(0.0, _SHORTEST_STEPS),
            kinds.SameDayBand(0.0, level),
        )
        at_target = (
            *(kinds.TargetSeason(*each) for each in seasons),
            kinds.ComponentChange(0.0, cycle=None),
            kinds.ComponentChange(level, cycle=None),
            kinds.ComponentChange(_OF_PARTS, cycle=0),
            kinds.NowcastChange(0.0, cycle=None, slower=level),
            kinds.NowcastChange(_OF_PARTS, cycle=0, slower=level),
        )
        return cls(
            at_origin=at_origin,
            at_target=at_target,
            components=components,
            nowcasts=nowcasts,
            baseline=halflives[-1],
            scales=scales,
            settings=settings,
        )

    def count_columns(self, d: int, earlier: AllTotals | None = None) -> int:
        """Return their number. Raise ValueError if ``earlier`` lacks what they are made of."""
        n_cycles = len(self.scales.n_seasons)
        ahead = KnownAhead(
            components=np.zeros((1, d, len(self.components))),
            nowcasts=np.zeros((1, d, len(self.nowcasts))),
            seasons=np.zeros((1, n_cycles), dtype=int),
            days=np.zeros(1, dtype=int),
        )
        ones = np.ones((1, d))
        one_row = ErrorRows(
            start=0,
            errors=ones,
            inflation=ones,
            is_expected=np.zeros((1, d), dtype=bool),
            ahead=ahead,
        )
        return Features(one_row, self, earlier).n_columns


class Features(Summaries):
    """A `FeatureSet`, evaluated in some rows."""

    def __init__(
        self, rows: ErrorRows, feature_set: FeatureSet, earlier: AllTotals | None = None
    ) -> None:
        super().__init__(rows, feature_set.scales, feature_set.settings, earlier)
        self.feature_set = feature_set
        columns = [self.level(feature_set.baseline).after]
        columns += [each.after_rows(self) for each in feature_set.at_origin]
        stacked = np.stack(columns, axis=-1)
        stacked = or_else(stacked, 0)
        stacked = self.where_known(stacked)
        self._at_origins = or_else(self.average("features", stacked, 0).after, 0)

        # This also makes the running means that only targets read.
        no_rows = np.zeros(0, dtype=int)
        no_pairs = self.pairs(no_rows, no_rows)
        is_nowcast = [False] * len(columns)
        for each in feature_set.at_target:
            width = each.of_pairs(self, no_pairs).shape[-1]
            is_nowcast += [isinstance(each, kinds.NowcastChange)] * width
        #: Flags the columns that are made of observed covariates.
        self.is_nowcast = np.array(is_nowcast)
        self.n_columns = len(is_nowcast)

    def baseline(self, origins: Array) -> Array:
        """Return the error ``(m, d)`` that is expected before the regression adds to it."""
        return self._at_origins[origins - self.start, :, 0]

    def matrix(self, pairs: OriginPairs) -> Array:
        """Return the features ``(m, d, p)``. One that is not yet known is zero."""
        held = self._at_origins[pairs.origins - self.start]
        held[..., 0] = 1
        for k, each in enumerate(self.feature_set.at_origin, start=1):
            factors = each.factors(self, pairs)
            if factors is not None:
                held[..., k] *= factors
        others = [each.of_pairs(self, pairs) for each in self.feature_set.at_target]
        features = np.concatenate([held, *others], axis=-1)
        features[np.isnan(features)] = 0
        return features

    def priors(self, lead: int) -> Array:
        """Return three guesses at the coefficients, ``(3, p)``, for a history too short to tell.

        Under the first, each band fades at its own half-life. The second is a random walk, and the
        third goes on along the errors' recent slope.
        """
        places = []
        band_halflives = []
        for k, each in enumerate(self.feature_set.at_origin, start=1):
            if type(each) is kinds.Band:
                places.append(k)
                band_halflives.append(each.slower)

        halflives = np.array(band_halflives)
        fading = 0.5 ** (lead / halflives)
        priors = np.zeros((3, self.n_columns))
        priors[0, places] = fading
        priors[1:, places] = 1

        # A running mean lags behind a straight line by 1 / (2^(1 / halflife) - 1) steps. So the
        # second band, over the difference of its two lags, is the slope.
        fast_lag, slow_lag = 1 / (2 ** (1 / halflives[:2]) - 1)
        distance = lead + (1 - fading[0]) * fast_lag
        priors[2, places[0]] = fading[0]
        priors[2, places[1]] += distance / (slow_lag - fast_lag)
        return priors
