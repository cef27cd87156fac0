"""Read how the user wants the mean to be fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skmvgam._estimators.arguments import FitArguments
from skmvgam._input.columns import as_numbers, convert_column
from skmvgam._input.names import listing
from skmvgam._model.core.fits import Key
from skmvgam._model.mean.external import is_frozen
from skmvgam._model.mean.stage import MeanStage
from skmvgam._model.parameters import MEAN
from skmvgam._terms.bases.variables import Variable
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._terms.formula.syntax import Atom, Formula, Term

#: The key in a frame's ``attrs`` which says that its means were fitted to its own rows.
FITTED_TO_ROWS = "skmvgam_means_fitted_to_these_rows"
_EXACTLY = 1e-8


def is_additive(mean: Any) -> bool:
    """Whether it is a `MeanGAMRegressor` itself, and not a wrapper that answers for one."""
    return hasattr(type(mean), "_additive_mean")


def read_mean(mean: Any, cv: Any, data: FitArguments) -> MeanStage:
    """Every form that the arguments ``mean`` and ``mean_cv`` can take."""
    automatic = isinstance(cv, str) and cv == "auto"
    if is_additive(mean):
        mean, own_cv = mean._additive_mean()
        cv, automatic = own_cv if automatic else cv, False
    if is_frozen(mean):  # its errors are the same in every fold
        return MeanStage({}, mean, None)
    if hasattr(mean, "fit") and (hasattr(mean, "predict") or hasattr(type(mean), "predict")):
        return MeanStage({}, mean, 5 if automatic else cv)
    if mean is not None and not isinstance(mean, str | Mapping):
        raise TypeError(f"mean must be a formula, a dict of formulas or a regressor; got {mean!r}.")
    cv = None if automatic else cv
    supplied = [name for name in data.columns.names if name.startswith(MEAN_PREFIX)]
    if mean is not None or not supplied:
        return MeanStage(data.per_response("auto" if mean is None else mean, "mean", MEAN), cv=cv)
    if absent := [MEAN_PREFIX + n for n in data.names if MEAN_PREFIX + n not in supplied]:
        raise ValueError(
            f"X has the mean column(s) {listing(supplied)}, but not {listing(absent)}. "
            "Supply one for every response, or set mean=."
        )
    if cv is not None:
        data.notes.append(
            f"mean_cv has no effect on means that come as {MEAN_PREFIX} columns. "
            "Set cv on the MeanGAMRegressor that makes them."
        )
    offsets = {n: Term("offset", (Atom(Variable(MEAN_PREFIX + n)),)) for n in data.names}
    return MeanStage({Key(MEAN, n): Formula((t,), False) for n, t in offsets.items()}, given=True)


def has_seen_its_rows(data: FitArguments) -> bool:
    """Whether the ``mean__`` columns were fitted to these rows.

    ``fit_transform`` marks its result. Least squares also gives itself away, by errors that sum to
    exactly zero.
    """
    if data.columns.frame.attrs.get(FITTED_TO_ROWS):
        return True
    name = MEAN_PREFIX + data.names[0]
    errors = data.y[:, 0] - as_numbers(convert_column(data.columns[name], name), name)
    errors, weights = errors[np.isfinite(errors)], data.weights[np.isfinite(errors)]
    return bool(abs(weights @ errors) < _EXACTLY * (weights @ np.abs(errors)))
