"""A ridge regression of the error on its summaries, for each series and lead.

The coefficients are fitted at a few leads, the *knots*, and interpolated between them in the log
of the lead. A knot learns from the leads around it, so the cost grows as the log of the horizon.

All that the regression needs of its rows is their weighted *products*, ``sum_t w_t v_t v_t'``,
where ``v_t`` holds a row's features and then its response. Those of ``d`` series are ``(d, p + 1, p
+ 1)``.
"""

from typing import NamedTuple

import numpy as np

from skmvgam._utils.arrays import TINY, Array

# Each knot is this many times the last, up to the horizon; and beyond it, this many.
_KNOT_RATIO = 1.65
_FAR_KNOT_RATIO = 3.0
# The penalties that are tried, each as a number of rows.
_PENALTIES = (3.0, 30.0, 300.0)
# Errors that have no memory at all call for this one, toward coefficients of zero.
_PENALTY_IF_WHITE = 3000.0
# A series' own coefficients are pulled toward those of all series by this many rows more.
_POOLING = 500.0
# The penalty of a feature that is always zero, relative to errors of size one.
_LEAST_PENALTY = 1e-9
_N_REWEIGHTINGS = 2
# On few rows, a weak penalty is chosen only if it cuts the squared error by this factor.
_HANDICAP = 2
# Multiples of these irrational numbers, less their whole parts, spread evenly between 0 and 1.
_IRRATIONALS = ((5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1)


def evenly_spread(positions: Array, sequence: int = 0) -> Array:
    """Return a number between 0 and 1 for each position, from one of three unrelated sequences.

    Unlike random draws, they favour no season, and depend on no other row.
    """
    return positions * _IRRATIONALS[sequence] % 1


def knots_up_to(horizon: int, reach: int) -> Array:
    """Return the knots, which include the lead one and the longest lead, ``reach``."""
    near = min(horizon, reach)
    n_near = round(np.log(near) / np.log(_KNOT_RATIO))
    n_far = int(np.ceil(np.log(reach / near) / np.log(_FAR_KNOT_RATIO)))
    leads = np.append(np.geomspace(1, near, n_near + 1), np.geomspace(near, reach, n_far + 1))
    return np.unique(np.rint(leads).astype(int))


def leads_around(knots: Array, positions: Array) -> Array:
    """Return the lead ``(knots, n)`` from which each knot learns of the row at each position.

    They spread evenly over halfway to the neighbouring knots. A single lead would not do: at a
    whole cycle, the latest error is also the latest of the target's season.
    """
    numbers = np.arange(len(knots))
    offsets = (evenly_spread(positions) + evenly_spread(numbers, 1)[:, None]) % 1 - 0.5
    log_leads = np.interp(numbers[:, None] + offsets, numbers, np.log(knots))
    return np.rint(np.exp(log_leads)).astype(int)


def thinned(positions: Array, share: float) -> Array:
    """Flag a share of the positions."""
    return evenly_spread(positions, 2) < share


def between_knots(knots: Array, leads: Array) -> tuple[Array, Array, Array]:
    """Return the knots on either side of each lead, and the weight of the later one."""
    place = np.interp(np.log(leads), np.log(knots), np.arange(len(knots)))
    earlier = place.astype(int)
    later = np.minimum(earlier + 1, len(knots) - 1)
    return earlier, later, place - earlier


def products_of(rows: Array, weights: Array) -> Array:
    """Return the products of ``rows``, ``(..., n, p + 1)``, under ``weights``, ``(..., n)``."""
    # A matrix times its own transpose takes half the work.
    scaled = rows * np.sqrt(weights)[..., None]
    return scaled.swapaxes(-1, -2) @ scaled


def _ridge(products: Array, penalty: Array, priors: Array) -> Array:
    """Return the coefficients ``(..., p, k)`` under a pull toward each of ``k`` priors.

    Each is pulled by ``penalty`` times its feature's mean square, so its units do not matter.
    """
    penalised = products[..., :-1, :-1].copy()
    diagonal = np.einsum("...ii->...i", penalised)
    total_weight = diagonal[..., :1]
    mean_squares = diagonal / (total_weight + TINY)
    pull = penalty * (mean_squares + _LEAST_PENALTY)
    diagonal += pull
    moment = products[..., :-1, -1:]
    return np.linalg.solve(penalised, moment + pull[..., None] * priors)


def _under_priors(products: Array, penalties: Array | float, priors: Array) -> Array:
    """As `coefficients_of`, for priors ``(..., p, k)``. They share one factorisation."""
    penalty = np.asarray(penalties)[..., None, None]
    pooled = _ridge(products.sum(axis=-3, keepdims=True), penalty, priors[..., None, :, :])
    return _ridge(products, penalty + _POOLING, priors=pooled)


def coefficients_of(products: Array, penalties: Array | float, prior: Array) -> Array:
    """Return the coefficients ``(..., d, p)``, given one penalty for each ``(d, p + 1, p + 1)``.

    The series are first fitted together, toward ``prior``, and then each is pulled toward that fit.
    """
    return _under_priors(products, penalties, prior[..., None])[..., 0]


def residuals_of(rows: Array, coefficients: Array) -> Array:
    """Return the responses of ``rows``, ``(..., n, p + 1)``, less their fitted values."""
    fitted = rows[..., :-1] @ coefficients[..., None]
    return rows[..., -1] - fitted[..., 0]


def robust_weights(residuals: Array, usual_miss: Array) -> Array:
    """Return Huber's weights ``(..., n)``, which move the fit from the mean toward the median."""
    return 1 / np.maximum(np.abs(residuals) / usual_miss[..., None], 1)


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


def _known_mean(values: Array, is_known: Array) -> Array:
    """Return each series' mean over its known rows. One stands in for zero, or no rows."""
    means = (values * is_known).sum(axis=-1) / np.maximum(is_known.sum(axis=-1), 1)
    return np.where(means > _LEAST_PENALTY, means, 1.0)


def _held_out_fit(
    by_fold: Array, least_penalty: float, priors: Array
) -> tuple[float, Array, Array]:
    """Return the penalty and the prior that best forecast the folds left out, and their fits.

    A penalty below ``least_penalty`` could win by chance, and so must win by far.
    """
    without = by_fold.sum(axis=0) - by_fold
    candidates = []
    losses = []
    choices = dict.fromkeys(_PENALTIES, priors) | {_PENALTY_IF_WHITE: 0 * priors[:1]}
    for penalty, tried in choices.items():
        fits = _under_priors(without, penalty, tried.T)
        # With c = (coefficients, -1), the sum of squared residuals is c' products c.
        contrasts = np.concatenate([fits, np.full_like(fits[..., :1, :], -1)], axis=-2)
        squares = np.einsum("fdpk,fdpk->k", contrasts, by_fold @ contrasts)
        losses += list(squares * (_HANDICAP if penalty < least_penalty else 1))
        candidates += [(penalty, prior, fits[..., k]) for k, prior in enumerate(tried)]
    return candidates[np.argmin(losses)]


def fit_knot(
    rows: Array, is_known: Array, recency: Array, folds: list[Array], priors: Array, lead: int
) -> KnotFit:
    """Fit ``rows``, ``(d, n, p + 1)``, by iteratively reweighted least squares.

    ``is_known`` is ``(d, n)``, and ``recency`` has a weight for each row. ``folds`` has the
    positions of each fold's rows.
    """
    # The errors of origins that are less than a lead apart overlap.
    n_independent = max(is_known.sum() / lead, 1)
    least_penalty = priors.shape[1] ** 2 / n_independent
    rows_by_fold = [rows[:, fold] for fold in folds]
    residuals = residuals_of(rows, priors[0])
    for _ in range(_N_REWEIGHTINGS):
        usual_miss = _known_mean(np.abs(residuals), is_known)
        weights = is_known * recency * robust_weights(residuals, usual_miss)
        by_fold = np.array(list(map(products_of, rows_by_fold, [weights[:, f] for f in folds])))
        penalty, prior, held_out = _held_out_fit(
            by_fold, min(least_penalty, _PENALTIES[-1]), priors
        )
        for fold, own_rows, coefficients in zip(folds, rows_by_fold, held_out, strict=True):
            residuals[:, fold] = residuals_of(own_rows, coefficients)

    products = by_fold.sum(axis=0)
    usual_miss = _known_mean(np.abs(residuals), is_known)
    coefficients = coefficients_of(products, penalty, prior)
    return KnotFit(penalty, prior, coefficients, held_out, usual_miss, weights)
