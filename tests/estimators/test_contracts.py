"""What scikit-learn, joblib and threadpoolctl promise their users still holds through ours."""

import multiprocessing
import os
import subprocess
import sys
import warnings

import joblib
import numpy as np
import pytest
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, permutation_test_score
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor, MeanGAMRegressor
from skmvgam._input.frames import output_is_renamed
from skmvgam._utils import parallel as _parallel
from skmvgam.inspection import explain
from skmvgam.metrics import make_dist_scorer
from skmvgam.model_selection import backtest
from tests.data import assert_same_forecast, make, simulate

WHOLE, Y = simulate(300)
X, WEIGHTS = WHOLE[["x", "z"]], np.arange(300) % 3 + 1
GAPPY = Y.mask(Y.rank(pct=True) > 0.95)


def around(mean, **options):
    return MCDCovarianceRegressor(mean, **{"variance": "1"} | options)


@pytest.mark.parametrize(
    "mean",
    [
        StackingRegressor([("r", Ridge())], Ridge(), cv=2),
        VotingRegressor([("r", Ridge())]),
        GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {}, cv=2),
        TransformedTargetRegressor(Ridge()),
        MultiOutputRegressor(Ridge()),
        make_pipeline(
            StandardScaler().set_output(transform="pandas"),
            MeanGAMRegressor({"a": "x", "b": "x", "c": "x"}),
        ),
    ],
    ids=lambda mean: type(mean).__name__,
)
def test_any_regressor_can_be_the_mean_with_weights_and_gaps(mean):
    y = Y if "MeanGAM" in repr(mean) else GAPPY  # whose dict needs all the responses at once
    expected = around(Ridge(), missing="drop", mean_cv=None).fit(X, y, WEIGHTS).score(X, Y)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a search's scorer
        found = around(mean, missing="drop", mean_cv=None).fit(X, y, WEIGHTS).score(X, Y)
    assert found == pytest.approx(expected, abs=0.06)


def test_a_regressor_that_takes_no_weights_says_so():
    with pytest.raises(ValueError, match="KNeighborsRegressor does not take sample_weight"):
        around(GridSearchCV(KNeighborsRegressor(), {})).fit(X, Y, WEIGHTS)


@pytest.mark.parametrize("mean", [Ridge(), MeanGAMRegressor("x"), GridSearchCV(Ridge(), {})])
def test_a_frozen_mean_stays_frozen(mean):
    frozen = FrozenEstimator(clone(mean).fit(X, Y))
    for model in (
        around(frozen, missing="drop"),
        BoostingEffectSelector(around(frozen, missing="drop"), n_steps=3),
    ):
        np.testing.assert_allclose(
            clone(model).fit(X, GAPPY + 1, WEIGHTS).predict(X), frozen.predict(X)
        )
    with pytest.raises(ValueError, match="must be the same"):
        around(frozen).fit(X, Y[["a", "b"]])


def test_a_frozen_means_responses_are_not_mixed_up():
    with pytest.raises(ValueError, match="in the same order"):
        around(FrozenEstimator(MeanGAMRegressor("x").fit(X, Y))).fit(X, Y[["c", "a", "b"]])


def test_inner_options_are_honoured():
    inner = MeanGAMRegressor("g", handle_unknown="ignore", missing="drop")
    for model in (around(inner), BoostingEffectSelector(around(inner), candidates="z", n_steps=3)):
        assert np.isfinite(model.fit(WHOLE, GAPPY).predict(WHOLE.assign(g="new"))).all()
    y = Y.assign(c=Y["c"] + 3 * X["z"] * Y["a"])
    for band, is_found in ((None, True), (1, False)):
        selector = BoostingEffectSelector(
            around("s(x)", dependence_band=band), candidates="z", n_steps=30
        )
        path = selector.fit(X, y).path_
        assert ((path["response"] == "c") & (path["predecessor"] == "a")).any() == is_found


def test_wrappers_that_lose_the_labels_of_y():
    model = TransformedTargetRegressor(around("x"), transformer=StandardScaler())
    with config_context(transform_output="pandas"):
        np.testing.assert_allclose(model.fit(X, Y).predict(X), around("x").fit(X, Y).predict(X))
    assert (
        permutation_test_score(around("s(x)"), X, Y.to_numpy(), cv=2, n_permutations=3)[2] == 0.25
    )
    search = GridSearchCV(
        model, {"regressor__variance": ["1", "z"]}, scoring=make_dist_scorer("log_score")
    )
    assert search.fit(X, Y.to_numpy()).best_params_ == {"regressor__variance": "z"}


def configuration(shared, task):
    warnings.warn(f"task {task}", DeprecationWarning, stacklevel=1)
    return get_config()["working_memory"]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["sequential", "threading", "loky", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_results_warnings_and_configuration_are_the_same_on_every_backend(backend):
    if "forkserver" in multiprocessing.get_all_start_methods():
        multiprocessing.set_forkserver_preload(["skmvgam"])  # or each new worker imports it
    expected, stopped = backtest(make("mcd"), WHOLE, Y, cv=2), make("mcd", max_iter=1)
    with joblib.parallel_config(backend=backend), config_context(working_memory=7):
        with pytest.warns(DeprecationWarning) as caught:
            assert _parallel.run_tasks(configuration, None, [0, 1], n_jobs=2) == [7, 7]
        assert {"task 0", "task 1"} <= {str(each.message) for each in caught}
        assert_same_forecast(backtest(make("mcd"), WHOLE, Y, cv=2, n_jobs=2), expected, rtol=1e-9)
        with pytest.raises(ConvergenceWarning):  # warnings are errors here
            backtest(stopped, WHOLE, Y, cv=4, n_jobs=2)


THREADS = """
import threading
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from skmvgam._utils.parallel import blas_threads

def now():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

def limited():
    with threadpool_limits(1):
        return now()

def overlap(entered, wait_for, left):
    with blas_threads():
        assert now() == {1}
        entered.set()
        wait_for.wait()
    left.set()

before, (first_in, second_in, first_out) = now(), (threading.Event() for _ in range(3))
with ThreadPoolExecutor(2) as pool:
    first = pool.submit(overlap, first_in, second_in, first_out)
    first_in.wait()
    pool.submit(overlap, second_in, first_out, threading.Event()).result(), first.result()
    assert now() == before and limited() == {1}
    with blas_threads():
        pass
    assert pool.submit(limited).result() == {1} and now() == before
"""


def test_the_users_thread_limits_work_after_overlapping_fits():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", THREADS], env=environment, check=True, timeout=100)


def test_the_private_names_of_scikit_learn_that_have_no_public_form():
    assert not output_is_renamed(StandardScaler())
    assert output_is_renamed(StandardScaler().set_output(transform="pandas"))
    with config_context(enable_metadata_routing=True):
        assert "_metadata_request" in vars(Ridge().set_fit_request(sample_weight=True))
    scorers = {"weighted": make_dist_scorer("crps")}
    search = GridSearchCV(around("x"), {}, scoring=scorers, refit=False, cv=2)
    assert np.isfinite(search.fit(X, Y, sample_weight=WEIGHTS).cv_results_["mean_test_weighted"])


@pytest.mark.explain
def test_a_mimic_tree_ranks_alike_in_any_units():
    found = []
    for unit in (1, 1e-6):
        model = around("1", variance="z").fit(X * unit, Y * unit)
        explained = explain(model, X * unit, ("var", "a"), method="mimic")
        found.append(explained.get_feature_importance_dict()["z"] / unit**2)
    assert found[0] > 0.1 and found[1] == pytest.approx(found[0], rel=1e-3)
