"""Select, fit and score a joint forecast of 14 regions, beside a constant covariance."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from models import Study, simulated, us14
from pictures import save_pictures

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor
from skmvgam.model_selection import compare

# A small mean for the small simulation, so that the default run takes seconds.
QUICK_MEAN = """
    t + daytype + shol + lag_{y} + n2ex + wsp10_{y} + sqrt(rain_{y}) + s(temp_{y}) + s(temps_{y})
    + s(irr_{y}, k=5) + s(wsp100_{y}, by=wcap) + s(tod, by=daytype, k=12) + s(doy) + ti(doy, tod)
"""


def run(study: Study, mean_formula: str, n_steps: int, output: Path) -> None:
    print(study.title)
    (X, y), (X_test, y_test) = study.before(study.test_start), study.since(study.test_start)
    model = MCDCovarianceRegressor(mean_formula, variance="1", n_jobs=-1, verbose=1)
    selector = BoostingEffectSelector(model, candidates=study.full_candidates, n_steps=n_steps)
    constant, selector = model.fit(X, y), selector.fit(X, y)

    print(f"\n{selector.n_effects_} effects were selected. The first are:")
    print(selector.ranking_.head(8).to_string(index=False, na_rep="(D)", float_format="%.0f"))
    forecasts = {
        "constant covariance": constant.predict_dist(X_test),
        "selected effects": selector.predict_dist(X_test),
    }
    comparison = compare(forecasts, X_test, y_test, n_jobs=-1)
    print(f"\nScores on {len(y_test)} test rows. Smaller is better, but coverage should be 0.9.")
    print(comparison.table.T.to_string(float_format="%.3f"))
    gain = comparison.differences().iloc[0]
    print(
        f"\nChange in log score: {gain['difference']:.3f} "
        f"(95% interval {gain['lower']:.3f} to {gain['upper']:.3f})"
    )
    if find_spec("matplotlib") is None:
        print('For pictures, install the plot extra: pip install ".[plot]"')
    else:
        save_pictures(study, selector, X, comparison, "selected effects", output)
        print(f"Pictures are in {output}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", choices=["simulated", "us14"], default="simulated")
    parser.add_argument("--output", type=Path, default=Path("output/regional_forecast"))
    arguments = parser.parse_args()
    if arguments.data == "us14":
        study = us14()
        run(study, study.mean, 1500, arguments.output)
    else:
        run(simulated(n_days=900), QUICK_MEAN, 600, arguments.output)


if __name__ == "__main__":
    main()
