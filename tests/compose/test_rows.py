"""Each forecast keeps its own row, whatever a pipeline's steps do to the rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import FunctionTransformer

from skmvgam import MCDCovarianceRegressor, make_pipeline

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {"x": RNG.normal(size=200)}, pd.date_range("2024", periods=200, freq="h", name="t")
)
Y = pd.DataFrame(3 * X.to_numpy() + 0.01 * RNG.normal(size=(200, 2)), X.index, ["a", "b"])


def after(step, table=X):
    last = MCDCovarianceRegressor("x", variance="1")
    return make_pipeline(FunctionTransformer(step), last).fit(table, Y.to_numpy())


@pytest.mark.parametrize(
    ("step", "table"),
    [
        (lambda frame: frame.resample("h").mean(), X),
        (lambda frame: frame.sort_index().tz_localize("UTC"), X),
        (lambda frame: frame.sort_values("t"), X.reset_index()),
        (lambda frame: frame.sort_values("t", ignore_index=True), X.reset_index()),
        (lambda frame: frame.set_index("t").sort_index(), X.reset_index()),
        (lambda frame: frame.reset_index(drop=True), X),
    ],
)
def test_reordered_rows_are_put_back(step, table):
    shuffled = table[:24].sample(frac=1, random_state=0)
    dist = after(step, table).predict_dist(shuffled)
    assert dist.index.equals(shuffled.index)
    assert np.allclose(dist.mean()[:, 0], 3 * shuffled["x"], atol=0.05)


def test_added_rows_keep_the_steps_labels():
    model = after(lambda frame: frame.resample("h").mean().interpolate())
    assert model.predict_dist(X[:24].drop(X.index[5])).index.equals(X.index[:24])


def test_dropped_rows_without_labels_are_refused():
    model = after(lambda frame: frame.dropna().reset_index(drop=True))
    with pytest.raises(ValueError, match="made 22 rows of the 24"):
        model.predict_dist(X[:24].shift(2))
