"""Everything that a user can read from a stored model, as JSON."""

from copy import copy

import numpy as np
import pandas as pd
from matplotlib import pyplot

import skmvgam
from skmvgam import inspection, plotting
from skmvgam.distributions import GaussianDistribution
from skmvgam.experts import Chronos2
from tests.data import simulate
from tests.releases.record import as_json, numbers_of

X, Y = (frame.round(6) for frame in simulate(600))
STANDARD = GaussianDistribution(0 * Y, np.eye(3), names=list(Y), index=Y.index)
ATTRIBUTES = ["responses_", "edf_", "n_dropped_", "n_iter_", "converged_", "n_features_in_", "df_"]
ATTRIBUTES += ["feature_names_in_", "path_", "ranking_", "best_n_steps_", "n_effects_"]
ATTRIBUTES += ["cv_results_", "trained_for"]


def drawn(ax):
    """A plot's texts, and the coordinates of its lines and markers."""
    legend = ax.get_legend() or ax.figure.legends
    texts = [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
    texts += [text.get_text() for text in getattr(legend, "texts", [])]
    points = [line.get_xydata() for line in ax.lines] + [c.get_offsets() for c in ax.collections]
    pyplot.close(ax.figure)
    return {"texts": texts, "points": np.concatenate([np.ravel(p) for p in points])}


def ale_without_draws(model, output):
    """The columns of an ALE that do not depend on the seed. A simulated band does."""
    first, second = (
        inspection.ale(model, X, "z", output, bins=3, n_draws=8, random_state=seed)
        for seed in (0, 1)
    )
    return first[[name for name in first if first[name].equals(second[name])]]


def behaviour_of(model):
    if isinstance(model, Chronos2):
        return {"arguments": [model.model, model.device, model.context]}
    if isinstance(model, skmvgam.TemporalCopula):
        paths = model.link(STANDARD[:5])
        found = {"sum": paths.reduce("sum").cov(), "logpdf": paths.logpdf(Y[:5])}
        return as_json(found | {"autocorrelation_": model.autocorrelation_.to_numpy()})
    if isinstance(model, skmvgam.Forecaster):
        later = X[list(model.feature_names_in_)][200:]
        later = later.assign(issued=later.index[0] - pd.Timedelta("1D"))
        model = copy(model).update(later[:-3], Y[model.responses_][200:-3])
        paths = model.predict_paths(later[-3:])
        found = {"quantiles": paths.rows.quantile([0.1, 0.9]), "logpdf": paths.logpdf(Y)}
        return as_json(found | {"parts": inspection.decompose(model, later[-3:]).to_numpy()})
    last = model[-1] if isinstance(model, skmvgam.Pipeline) else model
    summary = last.summary()
    later = X.index[-1] - X.index[0] + pd.Timedelta("1D")  # than any row that was absorbed
    new, outcomes = (frame[:3].shift(freq=later * int(hasattr(last, "update"))) for frame in (X, Y))
    found = numbers_of(skmvgam.predict_dist(model, new), outcomes)
    found |= {"replay": last.score(new, outcomes)} if hasattr(last, "update") else {}
    found |= {name: getattr(last, name) for name in ATTRIBUTES if hasattr(last, name)}
    found |= {"terms": summary.terms, "coefficients": summary.coefficients}
    found |= {"convergence": summary.convergence, "notes": summary.notes}
    for output in [("mean", "a"), ("std", "b"), ("corr", "a", "b")]:
        found[f"ale {output[0]}"] = ale_without_draws(model, output)
    for row in summary.terms.query("response == 'b' and term != 'Intercept'").itertuples():
        where = {"parameter": row.parameter, "n_points": 3}
        where |= {"predecessor": row.predecessor} if row.parameter == "dependence" else {}
        effect = inspection.partial_effect(model, row.term, "b", **where)
        name = f"{row.parameter} {row.term}"
        found |= {name: effect, f"plot of {name}": drawn(plotting.plot_term(effect))}
    if isinstance(last, skmvgam.BoostingEffectSelector):
        plots = [plotting.plot_selected_effects, plotting.plot_boosting_path]
        plots += [plotting.plot_n_effects] if last.cv_results_ else []
        found |= {plot.__name__: drawn(plot(model)) for plot in plots}
        seen = X if last is model else model[:-1].transform(X)
        found["chosen"] = last.best_estimator_.predict_dist(seen[:3]).std()
        found["kept"] = list(last.transform(seen).columns)
    return as_json(found)
