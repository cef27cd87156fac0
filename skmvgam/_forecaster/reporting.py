"""The summary of a forecaster."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skmvgam._estimators.base import fitted_model
from skmvgam._forecaster.data.set_aside import PADDING
from skmvgam._forecaster.live import LiveForecaster
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.pool import ADDITIVE
from skmvgam._forecaster.model.run import ForecastRun
from skmvgam._forecaster.model.series_mean import AdditiveMean, ConstantMean
from skmvgam._input.names import listing
from skmvgam._model.core.fits import Fit
from skmvgam._model.parameters import MEAN
from skmvgam._model.reporting.summary import Summary


def _formula_lines(argument: str, formulas: Any) -> Iterator[str]:
    """Yield a line for each distinct formula. A series' own name is written as ``{y}``."""
    if argument == "dependence" or isinstance(formulas, str):
        yield f"{argument}: {formulas}"
        return
    if not isinstance(formulas, Mapping):
        yield f"{argument}: a {type(formulas).__name__}"
        return
    names_by_text: dict[str, list[str]] = {}
    for name, formula in formulas.items():
        text = str(formula)
        for ending in ("__", ",", "`", ")", " "):
            text = text.replace(f"_{name}{ending}", f"_{{y}}{ending}")
        names_by_text.setdefault(text, []).append(name)
    for text, names in names_by_text.items():
        whose = f" of {listing(names)}" if len(names_by_text) > 1 else ""
        yield f"{argument}{whose}: {text}"


def _break_lines(live: LiveForecaster) -> Iterator[str]:
    """Yield a line for each series that is being followed at a new level."""
    faults = ForecastRun(live.model, live.state).faults
    breaks = faults.breaks(live.last)
    # A series' later break takes the place of its earlier one.
    latest = {each.series: each for each in breaks}
    for j, each in latest.items():
        if not each.is_return:
            when = live.timetable.label(each.start)
            name = live.layout.names[j]
            yield f"{name!r} stepped to a new level at {when}, and is followed there."


def _weight_lines(live: LiveForecaster) -> list[str]:
    """Return a table of the experts' weights, with a row for each series."""
    if live.model.pool.names == (ADDITIVE,):
        return []
    table = live.weights().T.rename_axis(columns=None)
    text = table.to_string(float_format="{:.2f}".format)
    return ["The experts' weights:", *text.splitlines()]


def _simpler_lines(model: ForecastModel) -> Iterator[str]:
    """Yield a line for each kind of series that has no whole model of its own."""
    names = np.array(model.mean_model.names)
    is_constant = model.bounds.lower == model.bounds.upper
    has_level = np.array([isinstance(mean, ConstantMean) for mean in model.mean_model.means])
    kinds = {
        "it is constant, and is forecast so until it moves": is_constant,
        "its mean is only a level, as no more could be fitted": has_level & ~is_constant,
        "its errors are normal, as no more could be fitted": model.spread.is_plainer & ~is_constant,
    }
    for reason, flags in kinds.items():
        for name in names[flags].tolist():
            yield f"{name!r} has a simpler model: {reason}."

    identities = model.identities.formulas(model.mean_model.names)
    for name, formula in identities.items():
        yield f"{name!r} is forecast as {formula}, while that holds."
    for each in model.set_aside:
        if each.reason == PADDING:
            start = model.timetable.label(each.positions[-1] + 1)
            yield f"{each.column!r} stood still until {start}, and is taken to begin then."


def _described_fits(model: ForecastModel) -> tuple[Fit, ...]:
    """Return the fits of the means, of the margins and of the copula, without their notes."""
    means = model.mean_model.whole_means
    fits = [mean.fit for mean in means if isinstance(mean, AdditiveMean)]
    for margin in model.spread.margins:
        own_fits = fitted_model(margin).model.fits
        # Its first fit passes on a mean of zero, and its last is the copula of one series.
        for fit in own_fits[:-1]:
            if fit.components[0].key.parameter != MEAN:
                fits.append(fit)
    fits += model.copula.fits
    # The notes that concern the user are among the forecaster's own.
    return tuple(replace(fit, notes=()) for fit in fits)


def summary_of_forecaster(
    live: LiveForecaster, formulas: dict[str, Any], notes: Sequence[str]
) -> Summary:
    """Return the summary: the terms of all the fits, then the formulas, weights and warnings."""
    model = live.model
    mean_model = model.mean_model
    timetable = live.timetable
    step = "" if timetable.step is None else f" of {timetable.step}"
    title = (
        f"Forecaster: {len(mean_model.names)} series, {model.horizon.n_steps} step(s){step} "
        f"ahead of {timetable.label(live.last)}"
    )
    described = replace(
        fitted_model(model.spread.margins[0]).model,
        names=mean_model.names,
        fits=_described_fits(model),
        transforms=mean_model.transforms,
    )

    lines: list[str] = []
    for argument, given in formulas.items():
        lines += _formula_lines(argument, given)
    lines += described.facts()
    lines += _weight_lines(live)
    lines += _simpler_lines(model)
    lines += _break_lines(live)
    lines += notes
    return Summary(title, described, n_rows=None, notes=lines)
