"""A ridge regression of the error on its features, for each series and lead.

The coefficients are fitted at a few leads, the *knots*, and interpolated between them in the log
of the lead. A knot learns from the leads around it, so the cost grows as the log of the horizon.

All that the regression needs of its rows is their weighted *products*, ``sum_t w_t v_t v_t'``,
where ``v_t`` holds a row's features and then its response. Those of ``d`` series are ``(d, p + 1, p
+ 1)``.
"""

from typing import NamedTuple

import numpy as np

from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import require, stored

# Each knot is this many times the last, up to the horizon; and beyond it, this many.
_KNOT_RATIO = 1.65
_FAR_KNOT_RATIO = 3.0
# The penalties that are tried, each as a number of rows.
_PENALTIES = (3.0, 30.0, 300.0)
# Errors that have no memory at all call for this one, toward coefficients of zero.
_PENALTY_IF_WHITE = 3000.0
# Residuals of less than this are mere rounding.
_ROUNDING = 1e-9
_N_REWEIGHTINGS = 2
# On few rows, a weak penalty is chosen only if it cuts the squared error by this factor.
_HANDICAP = 2
# Multiples of these irrational numbers, less their whole parts, spread evenly between 0 and 1.
_IRRATIONALS = ((5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1)


@stored("RegressionSettings")
class RegressionSettings(NamedTuple):
    #: The half-life of a row's weight, in time units.
    halflife: float = 120.0
    #: The coefficients that judge new rows are solved again after this many time units.
    period: float = 15.0
    #: Whether those that forecast are solved at each origin, rather than once in a period.
    solves_each_origin: bool = True
    #: Origins before this position give only the level of the errors.
    first_trusted: int = 0
    #: A series' own coefficients are pulled toward those of all series by this many rows more.
    pooling: float = 500.0
    #: A feature's mean square is taken to be this much larger. One that has been nearly zero
    #: would otherwise get a huge coefficient.
    least_square: float = 0.01
    #: The errors grow at least as this power of a lead that training never had.
    least_growth: float = 0.02
    #: The lead at which the errors' size owes as much to their changes as to their deviations.
    balanced_lead: float = 3.0

    def _check_stored(self) -> None:
        require(min(self.halflife, self.period) > 0, "a size is not positive")


def evenly_spread(positions: Array, sequence: int = 0) -> Array:
    """Return a number between 0 and 1 for each position, from one of three unrelated sequences.

    Unlike random draws, they favour no season, and depend on no other row.
    """
    return positions * _IRRATIONALS[sequence] % 1


def knots_up_to(horizon: int, reach: int) -> Array:
    """Return the knots, which include the lead one and the longest lead, ``reach``."""
    near = min(horizon, reach)
    n_near = round(np.log(near) / np.log(_KNOT_RATIO))
    within = np.geomspace(1, near, n_near + 1)

    far_log_span = np.log(reach / near)
    n_far = int(np.ceil(far_log_span / np.log(_FAR_KNOT_RATIO)))
    beyond = np.geomspace(near, reach, n_far + 1)

    knots = np.union1d(np.rint(within), np.rint(beyond))
    return knots.astype(int)


def leads_around(knots: Array, positions: Array) -> Array:
    """Return the lead ``(knots, n)`` from which each knot learns of the row at each position.

    They spread evenly over halfway to the neighbouring knots. A single lead would not do: at a
    whole cycle, the latest error is also the latest of the target's season.
    """
    numbers = np.arange(len(knots))
    of_knots = evenly_spread(numbers, sequence=1)[:, None]
    of_rows = evenly_spread(positions)
    offsets = (of_rows + of_knots) % 1 - 0.5
    places = numbers[:, None] + offsets
    log_leads = np.interp(places, numbers, np.log(knots))
    return np.rint(np.exp(log_leads)).astype(int)


def thinned(positions: Array, share: float) -> Array:
    """Flag a share of the positions."""
    return evenly_spread(positions, 2) < share


def at_leads(table: Array, knots: Array, leads: Array, columns: Array) -> Array:
    """Interpolate a table ``(knots, k, ...)`` in the log of the lead, in one column for each."""
    n_knots = len(knots)
    log_leads = np.log(leads)
    log_knots = np.log(knots)
    places = np.interp(log_leads, log_knots, np.arange(n_knots))
    earlier = places.astype(int)
    later = np.minimum(earlier + 1, n_knots - 1)

    fractions = places - earlier
    extra_axes = (1,) * (table.ndim - 2)
    weights = fractions.reshape(leads.shape + extra_axes)
    values = table[earlier, columns] * (1 - weights)
    values += table[later, columns] * weights
    return values


def products_of(rows: Array, weights: Array) -> Array:
    """Return the products of ``rows``, ``(..., n, p + 1)``, under ``weights``, ``(..., n)``."""
    # A matrix times its own transpose takes half the work.
    scaled = rows * np.sqrt(weights)[..., None]
    return scaled.swapaxes(-1, -2) @ scaled


def ridge(products: Array, penalty: Array, priors: Array, least_square: float) -> Array:
    """Return the coefficients ``(..., p, k)`` under a pull toward each of ``k`` priors.

    Each is pulled by ``penalty`` times its feature's mean square, so its units do not matter.
    """
    penalised = products[..., :-1, :-1].copy()
    diagonal = np.einsum("...ii->...i", penalised)
    # The first feature is the constant.
    total_weight = diagonal[..., :1]
    mean_squares = diagonal / (total_weight + TINY)
    pull = penalty * (mean_squares + least_square)
    diagonal += pull

    # (X'WX + diag(pull)) coefficients = X'Wy + pull * prior
    moment = products[..., :-1, -1:]
    right_sides = moment + pull[..., None] * priors
    return np.linalg.solve(penalised, right_sides)


def _under_priors(
    products: Array, penalties: Array | float, priors: Array, settings: RegressionSettings
) -> Array:
    """As `coefficients_of`, for priors ``(..., p, k)``. They share one factorisation."""
    penalty = np.asarray(penalties)[..., None, None]
    of_all = products.sum(axis=-3, keepdims=True)
    shared_priors = priors[..., None, :, :]
    pooled = ridge(of_all, penalty, shared_priors, settings.least_square)

    own_penalty = penalty + settings.pooling
    return ridge(products, own_penalty, pooled, settings.least_square)


def coefficients_of(
    products: Array, penalties: Array | float, prior: Array, settings: RegressionSettings
) -> Array:
    """Return the coefficients ``(..., d, p)``, given one penalty for each ``(d, p + 1, p + 1)``.

    The series are first fitted together, toward ``prior``. Then each is pulled toward that fit, as
    by ``settings.pooling`` rows more.
    """
    one_prior = prior[..., None]
    coefficients = _under_priors(products, penalties, one_prior, settings)
    return coefficients[..., 0]


def residuals_of(rows: Array, coefficients: Array) -> Array:
    """Return the responses of ``rows``, ``(..., n, p + 1)``, less their fitted values."""
    design = rows[..., :-1]
    responses = rows[..., -1]
    fitted = design @ coefficients[..., None]
    return responses - fitted[..., 0]


def robust_weights(residuals: Array, usual_miss: Array) -> Array:
    """Return Huber's weights ``(..., n)``, which move the fit from the mean toward the median."""
    relative_sizes = np.abs(residuals) / usual_miss[..., None]
    return 1 / np.maximum(relative_sizes, 1)


class KnotRows(NamedTuple):
    """The training rows of all ``d`` series at one knot."""

    rows: Array  # (d, n, p + 1)
    is_known: Array  # (d, n)
    #: ``(n,)``: each row's weight for its age.
    recency: Array
    #: The places of each fold's rows.
    folds: list[Array]
    lead: int

    def usual_miss(self, residuals: Array) -> Array:
        """Return each series' mean absolute residual. One stands in for zero, or no rows."""
        misses = np.abs(residuals) * self.is_known
        n_known = self.is_known.sum(axis=-1)
        means = misses.sum(axis=-1) / np.maximum(n_known, 1)
        return np.where(means > _ROUNDING, means, 1.0)

    def least_penalty(self) -> float:
        """Return the penalty below which a fit could win by chance."""
        # The errors of origins that are less than a lead apart overlap.
        n_independent = max(self.is_known.sum() / self.lead, 1)
        n_features = self.rows.shape[-1] - 1
        penalty = n_features**2 / n_independent
        return float(min(penalty, _PENALTIES[-1]))


class KnotFit(NamedTuple):
    """The regressions of all ``d`` series at one knot."""

    penalty: float
    prior: Array  # (p,)
    coefficients: Array  # (d, p)
    #: ``(folds, d, p)``: the coefficients without each fold's rows.
    held_out: Array
    #: ``(d,)``: the mean absolute residual, out of fold.
    usual_miss: Array
    #: ``(d, n)``: the weights that the rows ended with.
    weights: Array


def _held_out_fit(
    by_fold: Array, least_penalty: float, priors: Array, settings: RegressionSettings
) -> tuple[float, Array, Array]:
    """Return the penalty and the prior that best forecast the folds left out, and their fits."""
    without = by_fold.sum(axis=0) - by_fold
    choices = dict.fromkeys(_PENALTIES, priors)
    choices[_PENALTY_IF_WHITE] = 0 * priors[:1]

    candidates = []
    losses = []
    for penalty, tried in choices.items():
        fits = _under_priors(without, penalty, tried.T, settings)
        # With c = (coefficients, -1), the sum of squared residuals is c' products c.
        n_features = fits.shape[-2]
        contrasts = np.insert(fits, n_features, -1, axis=-2)
        squares = np.einsum("fdpk,fdpk->k", contrasts, by_fold @ contrasts)
        handicap = _HANDICAP if penalty < least_penalty else 1
        for k, prior in enumerate(tried):
            losses.append(handicap * squares[k])
            candidates.append((penalty, prior, fits[..., k]))
    best = np.argmin(losses)
    return candidates[best]


def fit_knot(data: KnotRows, priors: Array, settings: RegressionSettings) -> KnotFit:
    """Fit the rows by iteratively reweighted least squares."""
    rows_by_fold = [data.rows[:, fold] for fold in data.folds]
    least_penalty = data.least_penalty()
    residuals = residuals_of(data.rows, priors[0])
    for _ in range(_N_REWEIGHTINGS):
        usual_miss = data.usual_miss(residuals)
        weights = robust_weights(residuals, usual_miss)
        weights *= data.is_known * data.recency

        products = []
        for rows, fold in zip(rows_by_fold, data.folds, strict=True):
            products.append(products_of(rows, weights[:, fold]))
        by_fold = np.array(products)

        penalty, prior, held_out = _held_out_fit(by_fold, least_penalty, priors, settings)
        for k, fold in enumerate(data.folds):
            residuals[:, fold] = residuals_of(rows_by_fold[k], held_out[k])

    of_all_folds = by_fold.sum(axis=0)
    return KnotFit(
        penalty=penalty,
        prior=prior,
        coefficients=coefficients_of(of_all_folds, penalty, prior, settings),
        held_out=held_out,
        usual_miss=data.usual_miss(residuals),
        weights=weights,
    )
