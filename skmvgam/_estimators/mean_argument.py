"""Read how the user wants the mean to be fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skmvgam._estimators.arguments import FitArguments
from skmvgam._input.columns import as_numbers, convert_column
from skmvgam._input.names import listing
from skmvgam._model.core.fits import Key
from skmvgam._model.mean.composite import is_frozen
from skmvgam._model.mean.stage import MeanStage
from skmvgam._model.parameters import MEAN
from skmvgam._terms.bases.variables import Variable
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._terms.formula.syntax import Atom, Formula, Term

#: The key in a frame's ``attrs`` which says that its means were fitted to its own rows.
FITTED_TO_ROWS = "skmvgam_means_fitted_to_these_rows"
# Errors whose sum is under this share of the sum of their sizes cancel too well for chance.
_CANCELLING_SHARE = 1e-8
# An external regressor may memorise its rows, so by default it is cross-fitted in so many folds.
_EXTERNAL_FOLDS = 5


def is_additive(mean: Any) -> bool:
    """Tell whether it is a `MeanGAMRegressor` itself, and not a wrapper that answers for one."""
    return hasattr(type(mean), "_additive_mean")


def _is_regressor(mean: Any) -> bool:
    if not hasattr(mean, "fit"):
        return False
    # A meta-estimator's `predict` may be available only once it is fitted.
    return hasattr(mean, "predict") or hasattr(type(mean), "predict")


def _given_mean(supplied: list[str], cv: Any, data: FitArguments) -> MeanStage:
    """Return a first stage that passes on ``supplied``, the ``mean__`` columns of ``X``."""
    needed = [MEAN_PREFIX + name for name in data.names]
    absent = [column for column in needed if column not in supplied]
    if absent:
        raise ValueError(
            f"X has the mean column(s) {listing(supplied)}, but not {listing(absent)}. "
            "Supply one for every response, or set mean=."
        )
    if cv is not None:
        data.notes.append(
            f"mean_cv has no effect on means that come as {MEAN_PREFIX} columns. "
            "Set cv on the MeanGAMRegressor that makes them."
        )

    formulas = {}
    for name, column in zip(data.names, needed, strict=True):
        atom = Atom(Variable(column))
        offset = Term("offset", (atom,))
        formulas[Key(MEAN, name)] = Formula((offset,), intercept=False)
    return MeanStage(formulas, given=True)


def read_mean(mean: Any, cv: Any, data: FitArguments) -> MeanStage:
    """Return the first stage that the arguments ``mean`` and ``mean_cv`` ask for."""
    cv_is_auto = isinstance(cv, str) and cv == "auto"
    if is_additive(mean):
        mean, own_cv = mean._additive_mean()
        if cv_is_auto:
            cv = own_cv
            cv_is_auto = False

    # A frozen regressor needs no folds, since its errors would be the same in every one.
    if is_frozen(mean):
        return MeanStage({}, regressor=mean, cv=None)
    if _is_regressor(mean):
        return MeanStage({}, regressor=mean, cv=_EXTERNAL_FOLDS if cv_is_auto else cv)
    if mean is not None and not isinstance(mean, str | Mapping):
        raise TypeError(f"mean must be a formula, a dict of formulas or a regressor; got {mean!r}.")

    if cv_is_auto:
        cv = None
    if mean is None:
        supplied = [name for name in data.columns.names if name.startswith(MEAN_PREFIX)]
        if supplied:
            return _given_mean(supplied, cv, data)
        mean = "auto"
    return MeanStage(data.per_response(mean, "mean", MEAN), cv=cv)


def given_means_are_in_sample(data: FitArguments) -> bool:
    """Tell whether the ``mean__`` columns were fitted to these rows.

    ``fit_transform`` marks its result. Least squares also gives itself away, by errors that sum to
    exactly zero.
    """
    if data.columns.frame.attrs.get(FITTED_TO_ROWS):
        return True

    name = MEAN_PREFIX + data.names[0]
    column = convert_column(data.columns[name], name)
    errors = data.y[:, 0] - as_numbers(column, name)
    is_known = np.isfinite(errors)
    errors = errors[is_known]
    weights = data.weights[is_known]

    total_size = weights @ np.abs(errors)
    return bool(abs(weights @ errors) < _CANCELLING_SHARE * total_size)
