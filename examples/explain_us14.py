"""Explain a model of US regional demand, and ask what a change of temperature would do."""

import argparse
from pathlib import Path

import pandas as pd
from models import US_COORDINATES, US_VARIANCE, us14
from pictures import figure

from skmvgam import MCDCovarianceRegressor, plotting
from skmvgam.inspection import ale, partial_effect, term_contributions

WHEN, CHANGES = "2019-01-22 12:00Z", (-5, 0, 5)
PAIRS = [("DUK", "CPLE"), ("TVA", "SOCO"), ("FPC", "TEC")]


def warmed(rows: pd.DataFrame, degrees: float) -> pd.DataFrame:
    """The same hours in a spell that is this much warmer everywhere, yesterday included."""
    return rows.assign(**{name: rows[name] + degrees for name in rows if name.startswith("temp")})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/explain_us14"))
    folder, study = parser.parse_args().output, us14()
    print(study.title)
    X, y = study.before(study.test_start)
    model = MCDCovarianceRegressor(
        study.mean,
        variance=US_VARIANCE,
        dependence="s(tod) + s(temp_{y}, k=5)",
        dependence_band=1,
        mean_cv=5,
        n_jobs=-1,
        verbose=1,
    ).fit(X, y)

    terms, hour = model.summary().to_frame(), study.X.loc[[pd.Timestamp(WHEN)]]
    print(
        "\nThe terms for DUK\n",
        terms[terms["response"] == "DUK"].iloc[:, 1:].round(2).to_string(index=False),
    )
    print(f"\nWhat makes up log D² of DUK at {WHEN}")
    parts = term_contributions(model, hour, "DUK", parameter="variance")
    print(parts.droplevel([0, 1, 2], axis=1).iloc[0].round(2).to_string())

    scenarios = {f"{change:+d} °C": model.predict_dist(warmed(hour, change)) for change in CHANGES}
    table = {}
    for label, dist in scenarios.items():
        zones = dist.aggregate(study.macro_regions)
        margin = (zones.quantile(0.999) - zones.mean())[0]
        table[label] = {
            f"{z}: 99.9% quantile over mean, MW": m
            for z, m in zip(zones.names, margin, strict=True)
        }
        table[label] |= {
            f"{a}, {b}: correlation": dist.select([a, b]).corr()[0, 0, 1] for a, b in PAIRS
        }
    print(f"\nWhat if the weather at {WHEN} were colder or warmer?")
    print(pd.DataFrame(table).round(2).to_string())

    with figure(folder / "what_if.png", (19, 5.5), 1, 3) as axes:
        for ax, (label, dist) in zip(axes, scenarios.items(), strict=True):
            plotting.plot_network(dist, coordinates=US_COORDINATES, ax=ax).set_title(label)
    with figure(folder / "temperature.png", (12, 4), 1, 2) as axes:
        for a, b in PAIRS:
            plotting.plot_ale(ale(model, X, f"temp_{a}", ("std", a)), label=a, ax=axes[0])
            plotting.plot_ale(
                ale(model, X, f"temp_{b}", ("corr", a, b)), label=f"{a}, {b}", ax=axes[1]
            )
    with figure(folder / "terms.png", (13, 8), 2, 2) as axes:
        shown = ["daytype", "s(temp_DUK, k=20)", "s(tod, by=daytype)", "ti(temp_DUK, tod)"]
        for ax, term in zip(axes.flat, shown, strict=True):
            plotting.plot_term(partial_effect(model, term, "DUK", parameter="mean"), ax=ax)
    print(f"\nPictures are in {folder}")


if __name__ == "__main__":
    main()
