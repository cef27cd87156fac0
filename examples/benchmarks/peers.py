"""The peers. Those that model the covariance get skmvgam's out-of-fold means for nothing."""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeRegressor
from work import Missing, Result, Split, timed

from skmvgam import GaussianCopulaMarginals, MCDCovarianceRegressor
from skmvgam.distributions import GaussianDistribution, StudentTDistribution


def _require(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise Missing from None


def _run_mgcv(model: str, split: Split, y: Any) -> tuple[float, pd.DataFrame]:
    """Seconds spent fitting ``y``, and the predictors on the training rows and the test rows."""
    check = ["Rscript", "-e", "library(mgcv)"]
    if (
        not shutil.which("Rscript")
        or subprocess.run(check, capture_output=True, check=False).returncode
    ):
        raise Missing
    table = pd.concat([split.X.assign(train=1), split.X_test.assign(train=0)])
    table = table.join(pd.DataFrame(np.asarray(y), split.y.index, split.y.columns))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/in.csv", index=False)
        script = Path(__file__).with_name("mgcv.R")
        command = ["Rscript", str(script), model, f"{folder}/in.csv", f"{folder}/out.csv", *split.y]
        # bam's own two threads run several times slower if BLAS starts threads beside them.
        threads = {"OPENBLAS_NUM_THREADS": "1"} if model.endswith("mean") else {}
        done = subprocess.run(command, env=os.environ | threads, stdout=subprocess.PIPE, check=True)
        return float(done.stdout), pd.read_csv(f"{folder}/out.csv").set_axis(table.index)


def _joined(model: Any, seconds: float, columns: pd.DataFrame, split: Split) -> Result:
    """A peer's predictors, held fixed as offsets, with a constant dependence fitted around them."""
    n = len(split.y)
    return Result(seconds, model.fit(columns[:n], split.y).predict_dist(columns[n:]), split.y_test)


def bam(split: Split, formula: str) -> Result:
    model = MCDCovarianceRegressor("0 + offset(location_{y})", variance="1")
    return _joined(model, *_run_mgcv(formula, split, split.y), split)


def mgcv_margins(split: Split, family: str) -> Result:
    residuals = split.y.to_numpy() - split.means()[0]
    units = residuals.std(axis=0)
    seconds, eta = _run_mgcv(family, split, residuals / units)
    for name, unit, mean in zip(split.y, units, np.vstack(split.means()).T, strict=True):
        eta[f"location_{name}"] = mean + unit * eta[f"location_{name}"]
        eta[f"scale_{name}"] += np.log(unit)
    fixed = {
        name: f"0 + offset({name}_{{y}})" for name in ("location", "scale", "skew", "kurtosis")
    }
    marginal = "gaussian" if family == "gaulss" else "shash"
    model = GaussianCopulaMarginals(fixed.pop("location"), marginal=marginal, location="0", **fixed)
    return _joined(model, seconds, eta, split)


def pygam(split: Split) -> Result:
    """The US mean's terms, with pyGAM's search over one smoothing parameter for all of them."""
    gam = _require("pygam")
    X, seconds, columns = pd.concat([split.X, split.X_test]), 0.0, {}
    days = pd.get_dummies(X["daytype"]).to_numpy(float)[:, 1:]
    for name in split.y:
        own = ["t", f"lag_{name}", "doy", "tod", f"temp_{name}", f"temp24_{name}", f"temps_{name}"]
        values = np.column_stack([X[own], days])
        terms = gam.l(0, penalties=None) + gam.l(1, penalties=None)
        for i in range(2, 7):
            terms += gam.s(i, n_splines=20)
        for i in range(7, values.shape[1]):
            terms += gam.s(3, by=i, n_splines=20)
        terms += gam.te(4, 3, n_splines=5) + gam.te(5, 3, n_splines=5) + gam.te(2, 3, n_splines=10)
        train, y, model = values[: len(split.y)], split.y[name], gam.LinearGAM(terms)
        search = partial(model.gridsearch, train, y, lam=[0.01, 1, 100], progress=False)
        seconds += timed(search)[0]
        columns[f"location_{name}"] = model.predict(values)
    model = MCDCovarianceRegressor("0 + offset(location_{y})", variance="1")
    return _joined(model, seconds, pd.DataFrame(columns, index=X.index), split)


def _standardised(split: Split) -> tuple[Any, Any]:
    residuals = split.y.to_numpy() - split.means()[0]
    return residuals / residuals.std(axis=0), residuals.std(axis=0)


def _in_units(split: Split, seconds: float, mean: Any, matrix: Any, df: Any = None) -> Result:
    units = _standardised(split)[1]
    arguments = (
        split.means()[1] + mean * units,
        (matrix + matrix.swapaxes(1, 2)) / 2 * np.outer(units, units),
    )
    labels = {"names": list(split.y), "index": split.y_test.index}
    if df is None:
        return Result(seconds, GaussianDistribution(*arguments, **labels), split.y_test)
    return Result(seconds, StudentTDistribution(*arguments, df=df, **labels), split.y_test)


def ngboost(split: Split) -> Result:
    """Trees on the candidates' covariates, stopped early on the last third of the training rows."""
    library, distributions = _require("ngboost"), _require("ngboost.distns")
    columns = [
        "t",
        "doy",
        "tod",
        *(f"{v}_{name}" for name in split.y for v in ("temp", "temps", "lag")),
    ]
    X, X_test = (np.column_stack([f[columns], f["dow"].cat.codes]) for f in (split.X, split.X_test))
    y, cut = _standardised(split)[0], 2 * len(X) // 3
    model = library.NGBRegressor(
        Dist=distributions.MultivariateNormal(y.shape[1]),
        Base=DecisionTreeRegressor(
            max_depth=3, min_samples_leaf=50, max_features=0.5, random_state=0
        ),
        n_estimators=500,
        learning_rate=0.05,
        minibatch_frac=0.25,
        random_state=0,
        verbose=False,
    )
    seconds, _ = timed(
        lambda: model.fit(X[:cut], y[:cut], X[cut:], y[cut:], early_stopping_rounds=10)
    )
    forecast = model.pred_dist(X_test, max_iter=model.best_val_loss_itr + 1)
    return _in_units(split, seconds, forecast.loc, forecast.cov)


def _ondil(split: Split, student: bool, **options: Any) -> tuple[Any, Any, Any]:
    """The same decomposition, on spline features: three smooths in D, and one in T's first band."""
    estimators, distributions = _require("ondil.estimators"), _require("ondil.distributions")
    columns, d = ["tod", "doy", *(f"temp_{name}" for name in split.y)], split.y.shape[1]
    splines = SplineTransformer(n_knots=6, include_bias=False).fit(split.X[columns])
    X, X_test = (splines.transform(frame[columns]) for frame in (split.X, split.X_test))
    of_column = np.arange(X.shape[1]).reshape(len(columns), -1)
    below = enumerate(zip(*np.tril_indices(d, -1), strict=True))
    equation = {
        0: {j: of_column[[0, 2 + j]].ravel() if options else "intercept" for j in range(d)},
        1: {j: of_column[[0, 1, 2 + j]].ravel() for j in range(d)},
        2: {i: of_column[0] if j - k == 1 else "intercept" for i, (j, k) in below},
    }
    family = distributions.MultivariateNormalInverseModifiedCholesky()
    if student:
        family = distributions.MultivariateStudentTInverseModifiedCholesky()
        equation[3] = {0: "intercept"}
    path = estimators.MultivariateOnlineDistributionalRegressionPath
    return path(family, equation, verbose=0, **options), X, X_test


def _ondil_result(split: Split, seconds: float, theta: Any) -> Result:
    matrix = np.linalg.inv(theta[2].swapaxes(1, 2) @ theta[1] @ theta[2])
    return _in_units(split, seconds, theta[0], matrix, theta[3].ravel() if 3 in theta else None)


def ondil(split: Split, student: bool) -> Result:
    model, X, X_test = _ondil(split, student)
    seconds, _ = timed(lambda: model.fit(X, _standardised(split)[0]))
    return _ondil_result(split, seconds, model.predict_distribution_parameters(X_test))


def ondil_online(split: Split, forget: float) -> Result:
    """A t whose mean also has splines of the hour and the temperature, updated every 24 rows.

    All of a day's rows are forecast from the day before, which is fresher than skmvgam may use.
    """
    model, X, X_test = _ondil(split, student=True, forget=forget)
    y, units = _standardised(split)
    fitting, _ = timed(lambda: model.fit(X, y))
    outcomes, days = (split.y_test.to_numpy() - split.means()[1]) / units, []

    def go_through() -> None:
        for day in (slice(i, i + 24) for i in range(0, len(X_test), 24)):
            days.append(model.predict_distribution_parameters(X_test[day]))
            model.update(X_test[day], outcomes[day])

    seconds, _ = timed(go_through)
    result = _ondil_result(
        split, seconds, {p: np.concatenate([d[p] for d in days]) for p in days[0]}
    )
    result.note = f"after {fitting:.0f} s of fitting"
    return result
