"""No order of calls loses a row, and outcomes can be withdrawn. The tables are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmvgam import Forecaster
from tests.forecaster.tables import N, X, Y, fitted, issues_of, quantiles

END = N + 24 * 30


def after(end, y=Y):
    return fitted().update(X[N:END], y[N:end])


@pytest.mark.parametrize("n_rows", [1, 30, 24 * 13])
def test_withdrawing_the_newest_rows_takes_the_origin_back(n_rows):
    wrong = Y.copy()
    wrong.iloc[END - n_rows :] *= 1.2
    model = after(END, wrong).withdraw(Y.index[END - n_rows : END])
    assert model.last_time_ == Y.index[END - n_rows - 1]
    rows = X[END - n_rows :][:12]
    assert_allclose(quantiles(model, rows), quantiles(after(END - n_rows), rows), rtol=1e-9)
    model.update(None, Y[END - n_rows : END])
    assert_allclose(quantiles(model, X[END:][:12]), quantiles(after(END), X[END:][:12]), rtol=1e-9)


def test_withdrawing_one_series_equals_never_having_given_it():
    stuck, absent = Y.copy(), Y.copy()
    stuck.iloc[END - 20 : END, 1], absent.iloc[END - 20 : END, 1] = 0, np.nan
    with pytest.warns(match="stuck"):
        model = after(END, stuck)
    model.withdraw([str(time) for time in Y.index[END - 20 : END].tz_localize(None)], "b")
    rows = X[END:][:12]
    assert_allclose(quantiles(model, rows), quantiles(after(END, absent), rows), rtol=1e-9)


def test_what_cannot_be_withdrawn_is_named_and_changes_nothing():
    model = fitted()
    before = quantiles(model, X[N:][:12])
    with pytest.warns(match="1 row.*too long ago"):
        model.withdraw(Y.index[0])
    with pytest.raises(ValueError, match="series 'c'"):
        model.withdraw(Y.index[N - 1], "c")
    with pytest.raises(ValueError, match="not on the steps"):
        model.withdraw(Y.index[N - 1] - pd.Timedelta("20min"))
    with pytest.raises(ValueError, match="no outcome since"):
        model.withdraw(Y.index[:N])
    model.withdraw([]).withdraw(Y.index[N + 5])
    assert_allclose(quantiles(model, X[N:][:12]), before, rtol=1e-12)


def test_rows_without_times_are_withdrawn_by_their_numbers():
    y = Y["a"].to_numpy()
    model = Forecaster(3).fit(None, y[:200]).update(None, y[200:205]).withdraw([203, 204])
    assert model.last_time_ == 202


@pytest.mark.parametrize("n_days", [2, 10, 19, 40])
def test_one_mistyped_day_among_an_updates_rows_is_refused(n_days):
    day = Y[N : N + 24]
    mistyped = day.rename({day.index[-1]: day.index[-1] + pd.Timedelta(days=n_days)})
    with pytest.raises(ValueError, match="far after"):
        fitted().update(None, mistyped)


@pytest.mark.filterwarnings("ignore:The covariate")
def test_a_mistyped_row_in_an_update_of_its_own_closes_no_other():
    stray = Y[N : N + 1].shift(freq="31D")
    model = fitted().update(None, stray).update(X[N : N + 48], Y[N : N + 48]).withdraw(stray.index)
    clean = fitted().update(X[N : N + 48], Y[N : N + 48])
    assert_allclose(
        quantiles(model, X[N + 48 :][:12]), quantiles(clean, X[N + 48 :][:12]), rtol=1e-9
    )


def test_rows_that_conflict_within_one_call_are_refused_and_repeats_are_not():
    model, weather, load = fitted(), X[N : N + 12], Y[N : N + 12]
    members = pd.concat([weather, weather + 1])
    calls = [
        lambda: model.predict(members),
        lambda: model.update(members, load),
        lambda: model.update(weather, pd.concat([load, load[-1:] + 1])),
        lambda: model.replay(members, load),
        lambda: Forecaster(12).fit(None, pd.concat([Y[:N], Y[5:6] + 1])),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="different values"):
            call()
    assert_allclose(model.predict(pd.concat([weather, weather]))[12:], model.predict(weather))

    issues = issues_of(X[:300])
    with pytest.raises(ValueError, match="different values"):
        Forecaster(6, issued="issued").fit(
            pd.concat([issues, issues[:1].assign(temp_a=0.0)]), Y[:300]
        )


def test_covariates_that_are_absent_before_the_targets_count_as_missing():
    model, rows = fitted(), X[N : N + 12]
    with pytest.warns(match="missing or unknown in 6 of 6 row.s. between"):
        absent = quantiles(model, rows[6:])
    with pytest.warns(match="missing or unknown in 6 of 12"):
        assert_allclose(absent, quantiles(model, rows[6:].reindex(rows.index))[:, 6:])


def test_a_date_stands_for_its_whole_day():
    model = after(END).withdraw(str(Y.index[END - 1].date()))
    assert model.last_time_ == Y.index[END - 1].normalize() - pd.Timedelta("1h")
