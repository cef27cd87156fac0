"""The peers. Those that model the covariance get skmvgam's out-of-fold means for nothing."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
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


def variable(term: str) -> str:
    """The column that a term such as ``s(temp_{y}, k=5)`` uses."""
    return re.split("[,)]", term.split("(")[-1])[0]


def columns_of(terms: Sequence[str], responses: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(variable(term).format(y=y) for term in terms for y in responses))


def _run_mgcv(
    model: str, split: Split, y: Any, scale: Sequence[str] = ("1",)
) -> tuple[float, pd.DataFrame]:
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
        formula = re.sub(r"\b(s\(.*?)\)", r'\1,bs="cr")', "+".join(scale).replace("_{y}", ""))
        command = ["Rscript", script, model, formula, f"{folder}/in.csv", f"{folder}/out.csv"]
        command += list(split.y)
        # bam's own two threads run several times slower if BLAS starts threads beside them.
        threads = {"OPENBLAS_NUM_THREADS": "1"} if model.endswith("mean") else {}
        done = subprocess.run(command, env=os.environ | threads, stdout=subprocess.PIPE, check=True)
        return float(done.stdout), pd.read_csv(f"{folder}/out.csv").set_axis(table.index)


def _joined(model: Any, seconds: float, columns: pd.DataFrame, split: Split) -> Result:
    """A peer's predictors, held fixed as offsets, with a constant dependence fitted around them."""
    n = len(split.y)
    return Result(seconds, model.fit(columns[:n], split.y).predict_dist(columns[n:]), split.y_test)


def bam(split: Split, formula: str) -> Result:
    model = MCDCovarianceRegressor("0 + offset(location_{y})", variance="1", shrinkage=None)
    return _joined(model, *_run_mgcv(formula, split, split.y), split)


def mgcv_margins(family: str, split: Split, scale: Sequence[str]) -> Result:
    residuals = split.y.to_numpy() - split.means()[0]
    units = residuals.std(axis=0)
    seconds, eta = _run_mgcv(family, split, residuals / units, scale)
    for name, unit, mean in zip(split.y, units, np.vstack(split.means()).T, strict=True):
        eta[f"location_{name}"] = mean + unit * eta[f"location_{name}"]
        eta[f"scale_{name}"] += np.log(unit)
    fixed = {
        name: f"0 + offset({name}_{{y}})" for name in ("location", "scale", "skew", "kurtosis")
    }
    marginal = "gaussian" if family == "gaulss" else "shash"
    model = GaussianCopulaMarginals(
        fixed.pop("location"), marginal=marginal, location="0", shrinkage=None, **fixed
    )
    return _joined(model, seconds, eta, split)


def _pygam_terms(gam: Any, X: pd.DataFrame, name: str, mean: str) -> tuple[Any, Any, Any]:
    """One region's columns, terms and offset."""
    if mean == "new_york_mean":
        forecast = X[f"forecast_{name}"].to_numpy()
        terms = gam.s(0, n_splines=5) + gam.f(1) + gam.s(2, n_splines=10)
        return np.column_stack([forecast, X["dow"].cat.codes, X["tod"]]), terms, forecast
    own = ["t", f"lag_{name}", "doy", "tod", f"temp_{name}", f"temp24_{name}", f"temps_{name}"]
    values = np.column_stack([X[own], pd.get_dummies(X["daytype"]).to_numpy(float)[:, 1:]])
    terms = gam.l(0, penalties=None) + gam.l(1, penalties=None)
    for i in range(2, 7):
        terms += gam.s(i, n_splines=20)
    for i in range(7, values.shape[1]):
        terms += gam.s(3, by=i, n_splines=20)
    terms += gam.te(4, 3, n_splines=5) + gam.te(5, 3, n_splines=5) + gam.te(2, 3, n_splines=10)
    return values, terms, np.zeros(len(X))


def pygam(split: Split, mean: str) -> Result:
    """The mean's terms, with pyGAM's search over one smoothing parameter for all of them."""
    gam, n = _require("pygam"), len(split.y)
    X, seconds, columns = pd.concat([split.X, split.X_test]), 0.0, {}
    for name in split.y:
        values, terms, offset = _pygam_terms(gam, X, name, mean)
        y, model = split.y[name] - offset[:n], gam.LinearGAM(terms)
        search = partial(model.gridsearch, values[:n], y, lam=[0.01, 0.1, 1, 100], progress=False)
        seconds += timed(search)[0]
        columns[f"location_{name}"] = offset + model.predict(values)
    model = MCDCovarianceRegressor("0 + offset(location_{y})", variance="1", shrinkage=None)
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


def ngboost(split: Split, setting: tuple[Sequence[str], int]) -> Result:
    """Trees of a given depth on the terms' covariates, stopped early on every fifth week."""
    library, distributions = _require("ngboost"), _require("ngboost.distns")
    (terms, depth), n = setting, len(split.y)
    table = pd.concat([split.X, split.X_test])[columns_of(terms, list(split.y))]
    X = pd.get_dummies(table).to_numpy(float)
    y, held = _standardised(split)[0], (split.X.index - split.X.index[0]).days // 7 % 5 == 4
    model = library.NGBRegressor(
        Dist=distributions.MultivariateNormal(y.shape[1]),
        Base=DecisionTreeRegressor(
            max_depth=depth, min_samples_leaf=50, max_features=0.5, random_state=0
        ),
        n_estimators=500,
        learning_rate=0.05,
        minibatch_frac=min(5000 / n, 1.0),
        random_state=0,
        verbose=False,
    )
    data = X[:n][~held], y[~held], X[:n][held], y[held]
    seconds, _ = timed(lambda: model.fit(*data, early_stopping_rounds=10))
    forecast = model.pred_dist(X[n:], max_iter=model.best_val_loss_itr + 1)
    return _in_units(split, seconds, forecast.loc, forecast.cov)


def _features(term: str, column: pd.Series, n_train: int) -> np.ndarray:
    """Unpenalised columns that stand for a term."""
    if column.dtype == "category":
        return pd.get_dummies(column, drop_first=True).to_numpy(float)
    values = column.to_numpy(float)[:, None]
    if term.startswith("poly"):
        return ((values - values[:n_train].mean()) / values[:n_train].std()) ** [1, 2]
    splines = SplineTransformer(n_knots=4 if "k=5" in term else 6, include_bias=False)
    return splines.fit(values[:n_train]).transform(values)


def _ondil(
    split: Split, mean: Sequence[str], variance: Sequence[str], band: Sequence[str], **options: Any
) -> tuple[Any, Any, Any]:
    """A t with the same decomposition, and these terms in the mean, in D and in T's first band."""
    estimators, distributions = _require("ondil.estimators"), _require("ondil.distributions")
    table, n, names = pd.concat([split.X, split.X_test]), len(split.y), list(split.y)
    blocks = {
        column: _features(term, table[column], n)
        for term in (*variance, *band, *mean)
        for column in columns_of([term], names)
    }
    X = np.hstack(list(blocks.values()))
    owners = np.repeat(list(blocks), [block.shape[1] for block in blocks.values()])

    def positions(terms: Sequence[str], j: int) -> Any:
        own = np.flatnonzero(np.isin(owners, columns_of(terms, [names[j]])))
        return own if terms else "intercept"

    below = enumerate(zip(*np.tril_indices(len(names), -1), strict=True))
    equation = {
        0: {j: positions(mean, j) for j in range(len(names))},
        1: {j: positions(variance, j) for j in range(len(names))},
        2: {i: positions(band if j - k == 1 else (), j) for i, (j, k) in below},
        3: {0: "intercept"},
    }
    family = distributions.MultivariateStudentTInverseModifiedCholesky()
    path = estimators.MultivariateOnlineDistributionalRegressionPath
    return path(family, equation, verbose=0, **options), X[:n], X[n:]


def _ondil_result(split: Split, seconds: float, theta: Any) -> Result:
    matrix = np.linalg.inv(theta[2].swapaxes(1, 2) @ theta[1] @ theta[2])
    return _in_units(split, seconds, theta[0], matrix, theta[3].ravel())


def ondil(split: Split, terms: Sequence[str]) -> Result:
    """It chooses for itself how many of T's bands are not zero."""
    model, X, X_test = _ondil(split, (), terms, terms)
    seconds, _ = timed(lambda: model.fit(X, _standardised(split)[0]))
    return _ondil_result(split, seconds, model.predict_distribution_parameters(X_test))


def ondil_online(split: Split, forget: float) -> Result:
    """A t whose mean also has splines of the hour and the temperature, updated every 24 rows.

    All of a day's rows are forecast from the day before, which is fresher than skmvgam may use.
    """
    hour, temperature = "s(tod)", "s(temp_{y})"
    model, X, X_test = _ondil(
        split, [hour, temperature], [hour, "s(doy)", temperature], [hour], forget=forget
    )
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
