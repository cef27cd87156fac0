"""Long tables: to and from wide ones, and their lags."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skmvgam.preprocessing import make_lags, to_long, to_wide


def long_table(seed=0, zone=None, kept=1.0):
    times = pd.date_range("2024-10-26", periods=72, freq="h", tz=zone)
    rows = pd.MultiIndex.from_product([["north", "north_east"], times], names=["site", "time"])
    values = np.random.default_rng(seed).normal(size=(144, 2))
    table = pd.DataFrame(values, rows, ["load", "temp"]).reset_index()
    return table.sample(frac=kept, random_state=seed)


TABLES = st.builds(
    long_table,
    st.integers(0, 99),
    st.sampled_from([None, "Europe/Oslo"]),
    st.sampled_from([1, 0.7]),
)


@given(TABLES)
def test_wide_is_pivot_and_long_undoes_it(table):
    expected = table.pivot(index="time", columns="site", values="load")
    assert np.array_equal(to_wide(table, values="load")[expected.columns], expected, equal_nan=True)
    back = to_long(to_wide(table), ["north", "north_east"], series="site", drop_missing=True)
    assert back.to_numpy().tolist() == table.sort_values(["site", "time"]).to_numpy().tolist()


@given(TABLES)
def test_each_series_is_lagged_by_itself(table):
    lags = make_lags(table, ["24h"], ["6h"], delay="1h")
    for _, own in table.groupby("site"):
        alone = make_lags(own.drop(columns="site"), ["24h"], ["6h"], delay="1h")
        assert np.allclose(lags.loc[own.index], alone, equal_nan=True)


def test_polars_gives_the_same():
    table = long_table()
    assert np.array_equal(to_wide(pl.from_pandas(table)), to_wide(table))
    lags = make_lags(pl.from_pandas(table), "1h", at=pl.from_pandas(table))
    assert np.array_equal(lags, make_lags(table, "1h"), equal_nan=True)


def test_a_repeated_row_counts_once_and_a_clash_is_named():
    table = long_table().sort_index()
    assert to_wide(pd.concat([table, table[:3]])).equals(to_wide(table))
    with pytest.raises(ValueError, match="'north' has several values of 'load' at 2024-10-26 00"):
        to_wide(pd.concat([table, table[:1].assign(load=5.0)]))


@pytest.mark.parametrize("spelling", ["North", "north ", "north.", "ｎorth"])
def test_series_that_are_spelt_almost_alike_are_named(spelling):
    table = long_table()
    table.loc[0, "site"] = spelling
    with pytest.raises(ValueError, match=f"{spelling!r}.*spelt almost alike"):
        to_wide(table, values="load")


def test_what_spreadsheets_add_is_left_out_or_named():
    table = long_table().drop(columns="temp")
    assert to_wide(table.assign(unnamed=np.nan)).equals(to_wide(table))
    table["time"] = table["time"].astype(str)
    table.loc[len(table)] = ["all", "Total", 1.0]
    with pytest.raises(ValueError, match="'time' .* but also values such as 'Total'"):
        to_wide(table, "site")
