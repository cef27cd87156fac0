"""Plots draw the numbers that they are given, under the user's names."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn.inspection import PartialDependenceDisplay

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor, plotting
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam.distributions import GaussianDistribution
from skmvgam.inspection import OutputRegressor, ale, partial_effect
from skmvgam.model_selection import compare
from tests.data import make, simulate

pyplot = pytest.importorskip("matplotlib.pyplot")
X, Y = simulate(800)
Y.columns = NAMES = ["_north", "cost $ and $\\bad{", "c"]


@pytest.fixture(scope="module")
def model():
    inner = MCDCovarianceRegressor("g + s(x, by=g, k=6) + ti(x, z) + s(noise, k=4)")
    return BoostingEffectSelector(inner, candidates="s(x) + s(z)", n_steps=80).fit(X, Y)


@pytest.fixture(scope="module")
def comparison():
    return compare({"constant": make("mean"), "varying": make("mcd")}, X, Y, cv=3)


PLOTS = {
    "curve": lambda m, c, ax: plotting.plot_term(partial_effect(m, "s(noise)", NAMES[1]), ax=ax),
    "levels": lambda m, c, ax: plotting.plot_term(partial_effect(m, "g", "c"), ax=ax),
    "by": lambda m, c, ax: plotting.plot_term(partial_effect(m, "s(x, by=g)", "c"), ax=ax),
    "surface": lambda m, c, ax: plotting.plot_term(partial_effect(m, "ti(x, z)", "c"), ax=ax),
    "ale": lambda m, c, ax: plotting.plot_ale(ale(m, X, "z", ("corr", *NAMES[:2])), ax=ax),
    "grid": lambda m, c, ax: plotting.plot_selected_effects(m, ax=ax),
    "path": lambda m, c, ax: plotting.plot_boosting_path(m, ax=ax),
    "number": lambda m, c, ax: plotting.plot_n_effects(m, ax=ax),
    "heat": lambda m, c, ax: plotting.plot_correlation(
        m.predict_dist(X), "2020-01-05 06:00", ax=ax
    ),
    "network": lambda m, c, ax: plotting.plot_network(m.predict_dist(X), -1, ax=ax),
    "fan": lambda m, c, ax: plotting.plot_fan(m.predict_dist(X), NAMES[1], y=Y, ax=ax),
    "qq": lambda m, c, ax: plotting.plot_qq(Y, m.predict_dist(X), ax=ax),
    "pit": lambda m, c, ax: plotting.plot_pit(Y, m.predict_dist(X), ax=ax),
    "differences": lambda m, c, ax: plotting.plot_score_differences(c, ax=ax),
    "loss": lambda m, c, ax: plotting.plot_loss(c, baseline="constant", window="7D", ax=ax),
}


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_renders_with_labels_on_the_axes_given(name, model, comparison):
    figure, ax = pyplot.subplots()
    assert PLOTS[name](model, comparison, ax) is ax
    figure.canvas.draw()
    assert ax.has_data()
    assert name == "network" or (ax.get_xlabel() and ax.get_ylabel())


def test_plots_show_the_right_numbers(model):
    dist = model.predict_dist(X)
    np.testing.assert_allclose(
        plotting.plot_correlation(dist, 3).images[0].get_array(), dist.corr()[3]
    )
    median, observed = plotting.plot_fan(dist, "c", y=Y).lines
    np.testing.assert_allclose(
        [median.get_ydata(), observed.get_ydata()], [dist.mean()[:, 2], Y["c"]]
    )
    markers = plotting.plot_selected_effects(model).collections[1:]
    assert sum(len(points.get_offsets()) for points in markers) == model.n_effects_
    assert len(plotting.plot_qq(Y, dist).get_legend().get_texts()) == 3
    places = dict(zip(NAMES[::-1], [(0, 1), (2, 3), (4, 5)], strict=True))
    nodes = plotting.plot_network(dist, coordinates=places).collections[1]
    np.testing.assert_array_equal(nodes.get_offsets(), [(4, 5), (2, 3), (0, 1)])


def is_filled(ax, x, y):
    paths = [path for filled in ax.collections for path in filled.get_paths()]
    return any(len(path) and path.contains_point((x, y)) for path in paths)


@pytest.mark.parametrize("term", ["s(x, z)", "te(x, z)", "x:z"])
def test_a_surface_is_blank_where_there_are_no_data(term):
    kept = X["z"] < 2 * X["x"] - 0.8
    effect = partial_effect(MeanGAMRegressor(term).fit(X[kept], Y["c"][kept]), term)
    ax = plotting.plot_term(effect)
    assert is_filled(ax, 0.7, -0.5) and not is_filled(ax, 0.2, 0.6)
    assert is_filled(plotting.plot_term(effect, too_far=np.inf), 0.2, 0.6)


def test_each_level_and_slice_of_a_surface_has_its_own_blank():
    data = X.assign(h=X["x"] > 0.5, w=X["x"] + 0.1 * X["z"])
    model = MeanGAMRegressor("h + te(x, z, by=h, k=3) + ti(noise, z, w, k=3)").fit(data, Y["c"])
    ax = plotting.plot_term(partial_effect(model, "te(x, z, by=h)").query("by == 'True'"))
    assert is_filled(ax, 0.8, 0.1) and not is_filled(ax, 0.2, 0.1)
    cube = partial_effect(model, "ti(noise, z, w)", n_points=20)
    ax = plotting.plot_term(cube[cube["x3"] == cube["x3"].max()], too_far=0.12)
    assert is_filled(ax, 0.1, 0.8) and not is_filled(ax, 0.1, -0.8)


def test_partial_dependence_display_with_a_factor(model):
    regressor = OutputRegressor(model, output=("std", "c"))
    display = PartialDependenceDisplay.from_estimator(
        regressor, X, ["z", "g"], categorical_features=["g"], grid_resolution=5
    )
    assert np.ptp(display.pd_results[0]["average"]) > 0.3


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "interpret_community", "holidays", "dask"]))
import skmvgam, skmvgam.plotting
data = skmvgam.datasets.make_net_demand(3, n_regions=1)
model = skmvgam.MeanGAMRegressor("tod").fit(data.X, data.y)
for call in (
    lambda: skmvgam.plotting.plot_fan(data.truth),
    lambda: skmvgam.inspection.explain(model, data.X),
    lambda: skmvgam.preprocessing.CalendarFeatures(holidays="US").fit(data.y),
):
    try:
        call()
    except ImportError as error:
        print(error)
"""


def test_the_core_needs_no_extra_and_a_missing_one_names_its_install_command():
    output = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True, check=True
    )
    assert all(
        f'pip install ".[{extra}]"' in output.stdout for extra in ("plot", "explain", "holidays")
    )


def test_many_responses_stay_readable():
    names, cov = (
        [f"h{j}" for j in range(24)],
        0.9 ** np.abs(np.subtract.outer(range(24), range(24))),
    )
    dist = GaussianDistribution(np.zeros((200, 24)), cov, names=names)
    y = dist.sample(1, 0)[0] + 2 * (np.arange(24) == 7)
    assert len(plotting.plot_network(dist).collections[0].get_segments()) == 60
    for plot in (plotting.plot_qq, plotting.plot_pit):
        labels = [text.get_text() for text in plot(y, dist).get_legend().texts]
        assert "h7" in labels and "19 better ones" in labels and len(labels) <= 7
        plot(y[:1], dist[:1])
