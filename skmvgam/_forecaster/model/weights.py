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
    knots = np.arange(n_knots)
    places = np.interp(values, [low, high + TINY], [0, n_knots - 1])
    distances = np.abs(places[:, None] - knots)
    return np.maximum(1 - distances, 0)


#: ``(levels, parts)``: how much each level belongs to each of five parts of a distribution.
PARTS = _shares(ndtri(LEVELS), ndtri(LEVELS[1]), ndtri(LEVELS[-2]), n_knots=5)


def _centred_logs(losses: Array) -> tuple[Array, Array]:
    """Return the log losses less their mean over the experts, and flag where any has a loss."""
    means = losses.mean(axis=-1, keepdims=True)
    has_record = means > 0
    ratios = np.ones(losses.shape)
    np.divide(losses, means, out=ratios, where=has_record)
    logs = np.log(ratios + _LEAST_LOSS)
    logs -= logs.mean(axis=-1, keepdims=True)
    return logs, has_record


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
        smallest = min(*self.halflives, self.longest_lead, self.n_knots)
        require(smallest > 0, "a size is not positive")

    def shares(self, leads: Array) -> Array:
        """Return how much each lead belongs to each knot, ``(m, knots)``."""
        return _shares(
            values=np.sqrt(leads),
            low=1,
            high=np.sqrt(self.longest_lead),
            n_knots=self.n_knots,
        )

    def no_sums(self, end: int, n_experts: int) -> RecordSums:
        """Return the sums of no trials."""
        d = len(self.usual_errors)
        n_sums = len(self.halflives)
        n_parts = PARTS.shape[1]
        return RecordSums(
            end=end,
            losses=np.zeros((n_sums, self.n_knots, d, n_parts, n_experts)),
            calibration=np.zeros((self.n_knots, d, 2)),
        )

    def moved(self, sums: RecordSums, end: int) -> RecordSums:
        """Return the sums as they are at another position, with no trial in between."""
        n_steps = end - sums.end
        fading = 0.5 ** (n_steps / np.array(self.halflives))
        losses = fading[:, None, None, None, None] * sums.losses
        calibration = fading[0] * sums.calibration
        return RecordSums(end, losses, calibration)

    def _relative(self, losses: Array) -> Array:
        """Return trials' losses ``(m, d, parts, experts)``, scaled so that no one spike rules."""
        by_expert = np.einsum("mdpe->mde", losses)
        typical = known_quantiles(by_expert, [0.5])[..., 0]
        usual = np.nan_to_num(self.usual_errors)
        scales = typical + usual / 2 + TINY
        return losses / scales[..., None, None]

    def continued(
        self, sums: RecordSums, trials: Trials, scores: TrialScores, ends: Array
    ) -> list[RecordSums]:
        """Add the later trials, and return the sums before each of ``ends``, which rise."""
        shares = self.shares(trials.leads).T
        halflives = np.array(self.halflives)[:, None, None]
        relative = self._relative(scores.losses)

        edges = np.searchsorted(trials.due, [sums.end, *ends])
        at_ends = []
        for k, end in enumerate(ends.tolist()):
            rows = slice(edges[k], edges[k + 1])
            ages = end - trials.due[rows]
            fading = 0.5 ** (ages / halflives)
            in_long, in_short = shares[:, rows] * fading  # each (knots, trials)

            # The long sum has the relative losses, and the short one has them as they are.
            _, losses, calibration = self.moved(sums, end)
            losses[0] += np.tensordot(in_long, relative[rows], axes=1)
            losses[1] += np.tensordot(in_short, scores.losses[rows], axes=1)
            calibration += np.tensordot(in_long, scores.calibration[rows], axes=1)
            sums = RecordSums(end, losses, calibration)
            at_ends.append(sums)
        return at_ends

    def weights(self, losses: Array, is_pooled: Array) -> Array:
        """Return weights ``(..., knots, d, parts, experts)`` from the losses of `RecordSums`."""
        logs, has_record = _centred_logs(losses)

        # Shrink toward the mean over the knots, and then over the series.
        over_knots = (-4, self.of_all_leads)
        over_series = (-3, self.of_all_series)
        for axis, share in (over_knots, over_series):
            counts = has_record.sum(axis=axis, keepdims=True)
            totals = logs.sum(axis=axis, keepdims=True)
            common = totals / np.maximum(counts, 1)
            # A cell without a record takes that mean in full.
            shrinkage = np.where(has_record, share, 1)
            logs += shrinkage * (common - logs)
            has_record = np.broadcast_to(counts > 0, has_record.shape)

        # A weight is the product of loss ** -power over the two sums, beside the best expert's.
        logs = np.einsum("h,...hkdpe->...kdpe", self.powers, logs)
        logs = np.where(is_pooled, logs, np.inf)
        best = logs.min(axis=-1, keepdims=True)
        weights = np.exp(best - logs)
        weights = np.maximum(weights - self.least, 0)
        return weights / weights.sum(axis=-1, keepdims=True)
