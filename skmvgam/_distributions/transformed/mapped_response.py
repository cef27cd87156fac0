"""The moments and the CRPS of one response that is an increasing map of a latent variable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from skmvgam._distributions.core.elliptical import Elliptical
from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.maps import IncreasingMap
from skmvgam._distributions.core.quadrature import HUGE, Quadrature
from skmvgam._distributions.core.student import StudentLaw
from skmvgam._utils.arrays import TINY, Array

# Between these many standard deviations out, a map shows the power with which it grows.
_PROBES = np.array([1e6, 1e7])
# Without a mean the CRPS is infinite too, so it stops at the levels 0.0001 and 0.9999.
_LAST_SCORE = 3.719


def _growth_power(map_: IncreasingMap, latent: Elliptical) -> Array:
    """Return the power of a latent variable with which a map grows, on its steeper side.

    The result is ``(n, 1)``, and infinite where the map overflows.
    """
    distances = np.append(-_PROBES, _PROBES)
    probes = latent.location + latent.std() * distances
    changes = map_(probes) - map_(latent.location)
    sizes = np.minimum(np.abs(changes), HUGE) + TINY

    # The power is the slope on a log-log scale. There is one column for each side.
    nearer = sizes[:, ::2]
    farther = sizes[:, 1::2]
    log_step = np.log(_PROBES[1] / _PROBES[0])
    powers = np.log(farther / nearer) / log_step
    powers = np.where(farther < HUGE, powers, np.inf)
    return powers.max(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class MappedResponse:
    """The response that is ``map_`` of variable ``j`` of ``latent``, in a block of ``n`` rows."""

    latent: Elliptical
    j: int
    map_: IncreasingMap
    standard: bool  # whether the latent variable is standard normal

    def quadrature(self, order: int, kinks: Sequence[Array] = ()) -> Quadrature:
        """Return a quadrature over the response's normal score, whose panels end at ``kinks`` too.

        Its values are NaN in the rows where the moment of this order does not exist. An order of
        zero checks nothing.
        """
        map_ = self.map_
        if self.standard:
            all_kinks = [*kinks, *map_.kinks()]
            quadrature = Quadrature.of(map_, all_kinks, map_.has_heavy_tails, order)
        else:
            margin = self.latent.margin(self.j)
            quadrature = self._quadrature_through(margin, kinks, order)
            if order > 0 and isinstance(margin, StudentLaw):
                # A t has the moments of every order below its degrees of freedom.
                latent_order = order * _growth_power(map_, margin)
                exists = latent_order < margin.row_df
                values = np.clip(quadrature.values, -HUGE, HUGE)
                values = np.where(exists, values, np.nan)
                return quadrature._replace(values=values)

        if order > 0 and map_.may_explode:
            return quadrature.up_to_moment(order)
        return quadrature

    def _quadrature_through(
        self, margin: Elliptical, kinks: Sequence[Array], order: int
    ) -> Quadrature:
        """Return the quadrature for a latent variable that has this law, not the standard one."""

        def response_at(scores: Array) -> Array:
            z = margin.of_normals(scores[:, None])
            return self.map_(z[:, 0])

        all_kinks = list(kinks)
        for latent_kink in self.map_.kinks():
            finite = np.clip(latent_kink, -HUGE, HUGE)
            all_kinks.append(margin.normal_scores(finite))
        is_gaussian = isinstance(margin, GaussianLaw)
        heavy_tails = self.map_.has_heavy_tails and is_gaussian
        return Quadrature.of(response_at, all_kinks, heavy_tails, order)

    def mean(self) -> Array:
        return self.quadrature(order=1).mean()

    def std(self) -> Array:
        variance = self.quadrature(order=2).variance()
        return np.sqrt(variance)

    def _reach_of_mean(self) -> Array:
        """Return the normal score up to which the mean is summed, or zero if there is no mean."""
        if not isinstance(self.latent, GaussianLaw):
            first_values = self.quadrature(order=1).values[:, :1]
            return np.where(np.isnan(first_values), 0, np.inf)
        if self.map_.may_explode:
            return self.quadrature(order=0).reach(order=1)
        return np.full((1, 1), np.inf)

    def crps(self, y: Array, scores: Array) -> Array:
        """Return the CRPS, ``(n,)``, of outcomes ``y`` that have these scores, both ``(n, 1)``.

        It is twice the pinball loss, averaged over the levels of all quantiles.
        """
        kinks = [scores]
        reach = self._reach_of_mean()
        has_mean = reach > 0
        last_score = np.where(has_mean, reach, _LAST_SCORE)
        if not has_mean.all():
            kinks += [-last_score, last_score]

        quadrature = self.quadrature(order=0, kinks=kinks)
        nodes = quadrature.nodes
        quantiles = quadrature.values
        in_range = np.abs(nodes) < last_score
        is_finite = np.abs(quantiles) < HUGE
        is_counted = in_range & is_finite
        errors = np.where(is_counted, quantiles - y, 0)

        # At the level u, the loss is (1 - u) * error above the outcome, and -u * error below it.
        weights = ndtr(-np.sign(errors) * nodes)
        losses = np.abs(errors) * weights
        return 2 * quadrature.average(losses)
