"""A forecast goes to CSV and back, and other libraries' tables are read as they come."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmvgam.distributions import from_quantiles

LEVELS = [0.1, 0.5, 0.9]
TIMES = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Paris")
VALUES = np.arange(30.0).reshape(3, 5, 2)
LOW, MEDIAN, HIGH = (each.T.ravel() for each in VALUES)
LONG = {"unique_id": np.repeat(["a", "b"], 5), "ds": TIMES.append(TIMES)}


@pytest.mark.parametrize("names", [["a", "b"], ["1", "2"]])
@pytest.mark.parametrize("index", [TIMES, TIMES.tz_convert(None), pd.RangeIndex(7, 12)])
@pytest.mark.parametrize("writes_index", [False, True])
def test_a_long_frame_comes_back_from_csv(names, index, writes_index):
    dist = from_quantiles(VALUES, LEVELS, names=names, index=index, origin=index[0])
    text = dist.to_frame(LEVELS, layout="long").to_csv(index=writes_index)
    back = from_quantiles(pd.read_csv(io.StringIO(text)))
    assert back.names == names and list(back.index) == list(index) and back.lead.equals(dist.lead)
    assert_allclose(back.quantile(LEVELS), VALUES)


def wide(label):
    return pd.DataFrame(
        {label(name, k): VALUES[k, :, j] for j, name in enumerate("ab") for k in range(3)}, TIMES
    )


TABLES = {
    "wide frame": from_quantiles(VALUES, LEVELS, names=["a", "b"], index=TIMES).to_frame(LEVELS),
    "statsforecast": pd.DataFrame(LONG | {"ETS": MEDIAN, "ETS-lo-80": LOW, "ETS-hi-80": HIGH}),
    "neuralforecast": pd.DataFrame(
        LONG | {"N-B-median": MEDIAN, "N-B-lo-80.0": LOW, "N-B-hi-80.0": HIGH}
    ),
    "TimeGPT": pd.DataFrame(LONG | {"T": LOW, "T-q-10": LOW, "T-q-50": MEDIAN, "T-q-90": HIGH}),
    "darts": wide(lambda name, k: f"{name}_q{LEVELS[k]:.2f}"),
    "darts' quantiles": wide(lambda name, k: f"{name}_{LEVELS[k]}"),
    "sktime": wide(lambda name, k: (name, LEVELS[k])),
    "sktime's intervals": wide(
        lambda name, k: (name, [0.8, 0.5, 0.8][k], "lower" if k < 1 else "upper")
    ),
    "sktime's panel": pd.DataFrame(
        {("load", 0.1): LOW, ("load", 0.5): MEDIAN, ("load", 0.9): HIGH},
        pd.MultiIndex.from_product([["a", "b"], TIMES]),
    ),
}


@pytest.mark.parametrize("library", TABLES)
def test_other_libraries_tables_are_read_as_they_come(library):
    dist = from_quantiles(TABLES[library])
    assert dist.names == ["a", "b"] and list(dist.index) == list(TIMES)
    assert_allclose(dist.quantile([0.1, 0.9]), VALUES[[0, 2]])
    if library != "sktime's intervals":
        assert_allclose(from_quantiles(TABLES[library], LEVELS).quantile(0.5), VALUES[1])


def test_one_of_several_models_must_be_chosen():
    table = TABLES["statsforecast"].assign(**{"Naive-lo-80": LOW - 1, "Naive-hi-80": HIGH})
    with pytest.raises(ValueError, match=r"'ETS', 'Naive'.*model="):
        from_quantiles(table)
    assert_allclose(from_quantiles(table, model="Naive").quantile(0.1), VALUES[0] - 1)
    with pytest.raises(ValueError, match="two levels or more"):
        from_quantiles(table[["unique_id", "ds", "ETS"]])


@pytest.mark.parametrize("library", ["statsforecast", "sktime"])
def test_rows_may_be_numbered_instead_of_timed(library):
    table = TABLES[library]
    if "ds" in table:
        table = table.assign(ds=TIMES.get_indexer(table["ds"]))
    dist = from_quantiles(table.reset_index(drop=True))
    assert list(dist.index) == list(range(len(TIMES)))
    assert_allclose(dist.quantile([0.1, 0.9]), VALUES[[0, 2]])
