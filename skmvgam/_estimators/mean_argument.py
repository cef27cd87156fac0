"""Read how the user wants the mean to be fitted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skmvgam._estimators.arguments import FitArguments
from skmvgam._input.columns import as_numbers, convert_column
from skmvgam._input.copies import copies_of
from skmvgam._input.extremes import numeric_columns
from skmvgam._input.names import listing
from skmvgam._model.core.fits import Key
from skmvgam._model.core.fitted_mean import predict_regressors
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
# This many rows show whether a regressor reads a column.
_PROBED_ROWS = 200
#: A mean's errors on its own rows are too small, so by default it is cross-fitted in so many folds.
N_FOLDS = 5
#: Fewer rows are too few to share among the folds. An additive mean's residuals are then enlarged
#: for its degrees of freedom instead.
FEWEST_ROWS_FOR_FOLDS = 40


def is_auto(argument: Any) -> bool:
    return isinstance(argument, str) and argument.strip() == "auto"


def additive_stage(formulas: dict[Key, Formula], cv: Any, data: FitArguments) -> MeanStage:
    """Return the first stage of an additive mean, with the folds that ``cv`` stands for."""
    if not is_auto(cv):
        return MeanStage(formulas, cv=cv)
    n_distinct = np.count_nonzero(data.weights)
    is_few = data.weights.sum() < FEWEST_ROWS_FOR_FOLDS or n_distinct < 3 * N_FOLDS
    return MeanStage(formulas, cv=None if is_few else N_FOLDS, lacks_folds=bool(is_few))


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
    if cv is not None and not is_auto(cv):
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
    if is_additive(mean):
        mean, own_cv = mean._additive_mean()
        cv = own_cv if is_auto(cv) else cv

    # A frozen regressor needs no folds, since its errors would be the same in every one.
    if is_frozen(mean):
        return MeanStage({}, regressor=mean, cv=None)
    if _is_regressor(mean):
        return MeanStage({}, regressor=mean, cv=N_FOLDS if is_auto(cv) else cv)
    if mean is not None and not isinstance(mean, str | Mapping):
        raise TypeError(f"mean must be a formula, a dict of formulas or a regressor; got {mean!r}.")

    if mean is None:
        supplied = [name for name in data.columns.names if name.startswith(MEAN_PREFIX)]
        if supplied:
            return _given_mean(supplied, cv, data)
        mean = "auto"
    return additive_stage(data.per_response(mean, "mean", MEAN), cv, data)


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


def check_outcome_is_unread(regressors: Sequence[Any], data: FitArguments) -> None:
    """Refuse external regressors that read a copy of a response."""
    if not regressors:
        return
    frame = data.columns.frame
    distinct = [name for name in data.columns.names if data.columns.names.count(name) == 1]
    copies = copies_of(data.y, numeric_columns(frame, distinct))
    if not copies:
        return

    # A pipeline may leave the column out, which shows once it is reversed.
    given = frame.iloc[:_PROBED_ROWS]
    probed = given.copy()
    for position in map(data.columns.position, copies):
        probed.isetitem(position, given.iloc[::-1, position].array)
    before, after = (
        predict_regressors(regressors, each if data.named else each.to_numpy())
        for each in (given, probed)
    )
    if not np.allclose(before, after):
        raise ValueError(
            f"The mean regressor reads {listing(copies)}, which is a copy of a response, and will "
            f"not be known when forecasting. Leave it out: X.drop(columns={copies!r})."
        )
