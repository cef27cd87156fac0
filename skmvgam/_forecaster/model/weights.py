"""The experts' weights. Each falls as a power of the expert's past loss.

There are weights for each series, for a few leads, and for a few levels, since an expert with a
good median may have a poor tail. Between those they are interpolated.
"""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import ndtri

from skmvgam._forecaster.experts.base import LEVELS
from skmvgam._forecaster.model.record import RecordSums, Trials, TrialScores
from skmvgam._utils.arrays import TINY, Array, known_quantiles
from skmvgam._utils.schema import floats, require, stored

# A loss is taken to be at least this share of the mean one, so that it has a log.
_LEAST_LOSS = 1e-6


def _shares(values: Array, low: float, high: float, n_knots: int) -> Array:
    """Return how much each value belongs to each of some evenly spaced knots, ``(m, knots)``."""
    places = np.interp(values, [low, high + TINY], [0, n_knots - 1])
    return np.maximum(1 - np.abs(places[:, None] - np.arange(n_knots)), 0)


#: ``(levels, parts)``: how much each level belongs to each of five parts of a distribution.
PARTS = _shares(ndtri(LEVELS), ndtri(LEVELS[1]), ndtri(LEVELS[-2]), n_knots=5)


class SumsAt(NamedTuple):
    """As in `RecordSums`, with a first axis for some origins; and the origin of each forecast."""

    losses: Array
    calibration: Array
    places: Array


@stored("WeightSettings")
class WeightSettings(NamedTuple):
    #: The losses have two sums, with these half-lives in steps. The first is long, and the
    #: calibration has it too. The second lets a sudden change move the weights.
    halflives: tuple[float, ...]
    #: A weight falls as these powers of the two sums.
    powers: tuple[float, ...]
    #: The mean size of the additive model's errors in training, in the user's units.
    usual_errors: Annotated[Array, floats("d", finite=False)]
    longest_lead: int
    #: The losses are kept around this many leads, spaced evenly in their roots.
    n_knots: int = 3
    #: A loss counts for these shares as that of all the series, and as that of all the leads.
    of_all_series: float = 0.5
    of_all_leads: float = 0.3
    #: A weight of this share of the largest, or less, is none.
    least: float = 0.02

    def _check_stored(self) -> None:
        require(len(self.halflives) == len(self.powers) == 2, "there are not two sums")
        require(min(*self.halflives, self.longest_lead, self.n_knots) > 0, "a size is not positive")

    def shares(self, leads: Array) -> Array:
        """Return how much each lead belongs to each knot, ``(m, knots)``."""
        return _shares(np.sqrt(leads), 1, np.sqrt(self.longest_lead), self.n_knots)

    def no_sums(self, end: int, n_experts: int) -> RecordSums:
        d = len(self.usual_errors)
        losses = np.zeros((len(self.halflives), self.n_knots, d, PARTS.shape[1], n_experts))
        return RecordSums(end, losses, np.zeros((self.n_knots, d, 2)))

    def moved(self, sums: RecordSums, end: int) -> RecordSums:
        """Return the sums as they are at another position, with no trial in between."""
        fading = 0.5 ** ((end - sums.end) / np.array(self.halflives))
        losses = fading[:, None, None, None, None] * sums.losses
        return RecordSums(end, losses, fading[0] * sums.calibration)

    def continued(
        self, sums: RecordSums, trials: Trials, scores: TrialScores, ends: Array
    ) -> list[RecordSums]:
        """Add the later trials, and return the sums before each of ``ends``, which rise."""
        shares = self.shares(trials.leads).T
        halflives = np.array(self.halflives)[:, None, None]
        # In the long sum, each trial is scaled so that no one spike rules it.
        typical = known_quantiles(np.einsum("mdpe->mde", scores.losses), [0.5])[..., 0]
        scales = typical + np.nan_to_num(self.usual_errors) / 2 + TINY
        relative = scores.losses / scales[..., None, None]

        edges = np.searchsorted(trials.due, [sums.end, *ends])
        found = []
        for k, end in enumerate(ends.tolist()):
            rows = slice(edges[k], edges[k + 1])
            factors = shares[:, rows] * 0.5 ** ((end - trials.due[rows]) / halflives)
            _, losses, calibration = self.moved(sums, end)
            losses[0] += np.tensordot(factors[0], relative[rows], axes=1)
            losses[1] += np.tensordot(factors[1], scores.losses[rows], axes=1)
            calibration += np.tensordot(factors[0], scores.calibration[rows], axes=1)
            sums = RecordSums(end, losses, calibration)
            found.append(sums)
        return found

    def weights(self, losses: Array, is_pooled: Array) -> Array:
        """Return weights ``(..., knots, d, parts, experts)`` from the losses of `RecordSums`."""
        means = losses.mean(axis=-1, keepdims=True)
        has_record = means > 0
        ratios = np.divide(losses, means, out=np.ones(losses.shape), where=has_record)
        logs = np.log(ratios + _LEAST_LOSS)
        logs -= logs.mean(axis=-1, keepdims=True)
        for axis, share in ((-4, self.of_all_leads), (-3, self.of_all_series)):
            counts = has_record.sum(axis=axis, keepdims=True)
            common = logs.sum(axis=axis, keepdims=True) / np.maximum(counts, 1)
            logs += np.where(has_record, share, 1) * (common - logs)
            has_record = np.broadcast_to(counts > 0, has_record.shape)

        logs = np.einsum("h,...hkdpe->...kdpe", self.powers, logs)
        logs = np.where(is_pooled, logs, np.inf)
        weights = np.exp(logs.min(axis=-1, keepdims=True) - logs)
        weights = np.maximum(weights - self.least, 0)
        return weights / weights.sum(axis=-1, keepdims=True)
