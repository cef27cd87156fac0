"""A forecast made of any model's quantiles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import trapezoid

from skmvgam import metrics
from skmvgam.distributions import concatenate, from_quantiles

LEVELS = np.arange(1, 10) / 10
HOURS = pd.date_range("2024-03-30 20:00", periods=8, freq="h", tz="Europe/London")
SCALES = np.arange(1.0, 17).reshape(8, 2)
SKEWED = stats.gamma(3).ppf(LEVELS)[:, None, None] * SCALES


def made(values=SKEWED, **options):
    return from_quantiles(values, LEVELS, **{"names": ["a", "b"], "index": HOURS} | options)


def test_it_has_its_quantiles_exactly_in_any_order_of_levels():
    assert_allclose(made().quantile(LEVELS), SKEWED, rtol=1e-12)
    assert_allclose(made().marginal_cdf(SKEWED[2]), 0.3)
    backwards = from_quantiles(SKEWED[::-1], LEVELS[::-1])
    assert_allclose(backwards.quantile([0.01, 0.37]), made().quantile([0.01, 0.37]))
    assert_allclose(made().corr(), np.broadcast_to(np.eye(2), (8, 2, 2)), atol=0.01)
    assert_allclose(concatenate([made()[:3], made()[3:]]).quantile(LEVELS), SKEWED)


def test_the_quantiles_of_a_normal_give_that_normal():
    truth = stats.norm(5, 2)
    dist = from_quantiles(truth.ppf(LEVELS)[:, None], LEVELS)
    assert_allclose(dist.quantile([1e-4, 0.55, 0.999]).ravel(), truth.ppf([1e-4, 0.55, 0.999]))
    assert_allclose(dist.logpdf([[11.0]]), truth.logpdf(11))
    assert_allclose([dist.mean().item(), dist.std().item()], [5, 2], rtol=1e-3)


def test_the_quantiles_of_a_clipped_normal_give_its_masses():
    dist = from_quantiles(stats.norm.ppf(LEVELS)[:, None].clip(-0.4, 0.7), LEVELS)
    assert_allclose(dist.marginal_cdf([[-0.4]]), stats.norm.cdf(-0.4))
    assert_allclose(dist.logpdf([[0.7]]), stats.norm.logsf(0.7))


def test_a_skewed_forecast_has_a_density_and_sensible_tails():
    grid = np.linspace(-10, 40, 20_001)
    dist = from_quantiles(np.repeat(SKEWED[:, :1, 0], len(grid), axis=1), LEVELS)
    assert trapezoid(np.exp(dist.logpdf(grid[:, None])), grid) == pytest.approx(1, abs=1e-3)
    assert dist[:1].quantile(0.99).item() == pytest.approx(stats.gamma(3).ppf(0.99), rel=0.1)


@pytest.mark.parametrize(
    ("values", "at", "below", "up_to"),
    [
        ([0, 0, 0, 1, 2, 3, 4, 5, 6], 0, 0, 0.3),
        ([-2, -1, 0, 1, 1, 1, 4, 5, 6], 1, 0.4, 0.6),
        ([1, 2, 3, 4, 5, 6, 7, 9, 9], 9, 0.8, 1),
        ([3] * 9, 3, 0, 1),
    ],
)
def test_ties_are_point_masses(values, at, below, up_to):
    dist = from_quantiles(np.array(values, dtype=float)[:, None], LEVELS)
    assert_allclose(dist.quantile(LEVELS).ravel(), values, atol=1e-12)
    assert_allclose(dist.marginal_cdf([[at]]), up_to, atol=0.01)
    assert (dist.sample(40_000, 0) == at).mean() == pytest.approx(up_to - below, abs=0.015)
    assert_allclose(dist.logpdf([[at]]), np.log(up_to - below), atol=0.03)
    assert np.isfinite(metrics.crps([[at + 0.5]], dist))


def test_crossed_quantiles_are_sorted_and_those_beyond_a_bound_are_moved():
    crossed = SKEWED.copy()
    crossed[[3, 4], 2, 1] = crossed[[4, 3], 2, 1]
    with pytest.warns(UserWarning, match="cross in 1 forecast.*'b' in row 2024-03-30 22:00"):
        assert_allclose(made(crossed).quantile(LEVELS), SKEWED)
    with pytest.warns(UserWarning, match="pass a bound"):
        capped = made(bounds={"b": (0, 60)})
    assert_allclose(capped.quantile(LEVELS)[..., 1], SKEWED[..., 1].clip(max=60))
    assert capped.quantile(1e-6)[:, 1].min() == 0 > capped.quantile(1e-6)[:, 0].min()


def long_table():
    origins = [HOURS[0] - pd.Timedelta("1h")] * 4 + [HOURS[1]] * 4
    dist = made(index=HOURS[[0, 1, 2, 3, 2, 3, 4, 5]], origin=origins)
    return dist, dist.to_frame(LEVELS, layout="long")


@pytest.mark.parametrize("form", ["own", "shuffled", "melted", "polars"])
def test_a_long_table_gives_the_same_forecast(form):
    dist, table = long_table()
    if form != "own":
        table = table.reset_index().sample(frac=1, random_state=0)
    if form == "melted":
        keys = [name for name in table if table[name].dtype.kind != "f" and name != "index"]
        columns = dict(zip([name for name in table if name.startswith("q")], LEVELS, strict=True))
        table = table.rename(columns=columns).melt(keys, LEVELS, "level").astype({"level": float})
    if form == "polars":
        table = pytest.importorskip("polars").DataFrame(table.to_dict("list"))
    again = from_quantiles(table, LEVELS, names=["a", "b"])
    assert_allclose(again.quantile(LEVELS), SKEWED)
    assert (again.index == dist.index).all() and (again.lead == dist.lead).all()


def test_a_table_as_chronos_writes_it():
    keys = {"item_id": np.repeat(["a", "b"], 8), "timestamp": HOURS.append(HOURS)}
    columns = {str(level): q.T.ravel() for level, q in zip(LEVELS, SKEWED, strict=True)}
    table = pd.DataFrame(keys | {"target_name": "target", "predictions": 0.0} | columns)
    dist = from_quantiles(table, LEVELS, origin=HOURS[0] - pd.Timedelta("1h"))
    assert_allclose(dist.quantile(LEVELS), SKEWED)
    assert dist.names == ["a", "b"] and dist.lead[-1] == pd.Timedelta("8h")
    with pytest.raises(ValueError, match="missing.*'b' in row 2024-03-31 04:00"):
        from_quantiles(table[:-1], LEVELS)
    with pytest.raises(ValueError, match="'a' at 2024-03-30 20:00.* more than once"):
        from_quantiles(pd.concat([table, table[:1]]), LEVELS)
    with pytest.raises(ValueError, match=r"Column '0\.1'"):
        from_quantiles(table.assign(**{"0.1": table["0.1"].map("({:.0f})".format)}), LEVELS)
    with pytest.raises(ValueError, match=r"no column for the level 0\.95"):
        from_quantiles(table, [0.5, 0.95])


@pytest.mark.parametrize(
    ("values", "levels", "options", "message"),
    [
        (SKEWED[:1], [0.5], {}, "two or more"),
        (SKEWED[:2], [0.5, 0.5], {}, "different"),
        (SKEWED[:2], [0, 0.5], {}, "inside"),
        (SKEWED.T, LEVELS, {}, "levels first"),
        (np.where(SCALES == 6, np.nan, SKEWED), LEVELS, {}, "missing.*'y1' in row 2"),
        (SKEWED, LEVELS, {"names": ["a"]}, "length 2"),
        (SKEWED, LEVELS, {"bounds": (1, 0)}, "bounds cross"),
        (SKEWED, LEVELS, {"index": HOURS, "origin": HOURS[3]}, "earlier than its origin"),
    ],
)
def test_bad_quantiles_are_named(values, levels, options, message):
    with pytest.raises(ValueError, match=message):
        from_quantiles(values, levels, **options)


CAPS = SKEWED[-1] + np.arange(1.0, 17).reshape(8, 2) / 100


def capped_table():
    keys = {"item_id": np.repeat(["a", "b"], 8), "time": HOURS.append(HOURS), "cap": CAPS.T.ravel()}
    columns = {str(level): q.T.ravel() for level, q in zip(LEVELS, SKEWED, strict=True)}
    return pd.DataFrame(keys | columns)


def caps_of(dist):
    return dist.select(["a", "b"]).quantile(0.9999)


@pytest.mark.parametrize("form", ["name", "column", "reordered", "by series", "wide", "melted"])
def test_bounds_follow_the_rows_of_an_unsorted_frame(form):
    table = capped_table()[::-1]
    bounds = {
        "column": (0, table["cap"]),
        "reordered": (0, table["cap"].sort_values()),
        "by series": {name: (0, rows["cap"]) for name, rows in table.groupby("item_id")},
        "wide": (0, pd.DataFrame(CAPS, HOURS, ["a", "b"])),
    }.get(form, (0, "cap"))
    if form == "melted":
        table = table.melt(["item_id", "time", "cap"], var_name="level")
    for names in (None, ["a", "b"]):
        dist = from_quantiles(table, LEVELS, bounds=bounds, names=names)
        assert_allclose(caps_of(dist), CAPS)


def test_a_column_of_bounds_is_not_mistaken_for_numbered_series():
    table = capped_table().assign(item_id=np.repeat([1, 2], 8))
    dist = from_quantiles(table, LEVELS, series="item_id", bounds=(0, table["cap"]))
    assert_allclose(dist.quantile(0.9999), CAPS)


def test_bounds_are_matched_by_label_or_by_their_only_fitting_shape():
    flat = np.broadcast_to(SKEWED[:, :1, :1], SKEWED.shape)
    by_row = np.linspace(6, 7, 8)
    assert_allclose(caps_of(made(flat, bounds=(0, pd.Series({"b": 7, "a": 6})))), [[6, 7]] * 8)
    assert_allclose(caps_of(made(flat, bounds=(0, [6, 7]))), [[6, 7]] * 8)
    for bound in (by_row, pd.Series(by_row, HOURS)[::-1]):
        assert_allclose(caps_of(made(flat, bounds=(0, bound))).T, [by_row] * 2)
    alone = from_quantiles(flat[..., 0], LEVELS, bounds=(0, by_row))
    assert_allclose(alone.quantile(0.9999).ravel(), by_row)


@pytest.mark.parametrize(
    ("quantiles", "bounds", "message"),
    [
        (SKEWED[:, :2], (0, [90, 99]), r"rows or for the series.*\(2, 1\)"),
        (SKEWED, (0, [90, 95, 99]), r"shape \(3,\), for 8 row"),
        (SKEWED, (0, pd.Series({"y0": 99})), "neither the series 'y1'"),
        (SKEWED, pd.Series({"y0": 90, "y1": 99}), r"must be \(lower, upper\)"),
        (SKEWED, (0, "cap"), "not a frame"),
        (SKEWED, (0, np.ma.masked_array(CAPS, SCALES == 6)), "bound is missing.*'y1' in row 2"),
        (capped_table(), (0, "cpa"), "Did you mean 'cap'"),
        (capped_table()[::-1], (0, CAPS), "not in order"),
        (
            capped_table()[::8].assign(item_id=["8", "0"]),
            (0, pd.Series({8: 90, 0: 99})),
            "could be",
        ),
    ],
)
def test_unclear_bounds_are_refused(quantiles, bounds, message):
    with pytest.raises(ValueError, match=message):
        from_quantiles(quantiles, LEVELS, bounds=bounds)


def test_masked_quantiles_are_missing():
    masked = np.ma.masked_equal(SKEWED, SKEWED[0, 2, 1])
    for values in (masked, list(masked), [list(level) for level in masked]):
        with pytest.raises(ValueError, match="missing.*'y1' in row 2"):
            from_quantiles(values, LEVELS)


@pytest.mark.parametrize("column", ["item_id", "time", "origin"])
def test_a_missing_label_is_located(column):
    table = capped_table().assign(origin=HOURS[0])
    table[column] = table[column].where(table.index != 4)
    with pytest.raises(ValueError, match="missing.*in row 4"):
        from_quantiles(table, LEVELS)
