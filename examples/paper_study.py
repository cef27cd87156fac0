"""Repeat the study of Gioia, Fasiolo, Browell and Bellio, with more models and baselines.

Effects are selected on a validation period, and every model is then refitted monthly through a
test period. The adaptive model is fitted only once. docs/estimator-benchmarks.md says what the
models' names mean. Finished steps are kept in the output folder, so an interrupted run resumes.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
from baselines import BASELINES, baseline
from models import CALENDAR, Study, simulated, us14
from pictures import save_pictures
from sklearn.base import clone
from tqdm import tqdm

from skmvgam import (
    AdaptiveRegressor,
    BoostingEffectSelector,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
)
from skmvgam.distributions import JointDistribution, concatenate
from skmvgam.metrics import crps, log_score, pinball_loss
from skmvgam.model_selection import RollingOriginSplit, compare

TRACKED = "Full t, tracked"
REFITTED = {"warm_start": True, "handle_unknown": "ignore", "n_jobs": -1}
MARGINAL_SCORES = {
    "log_score": log_score,
    "crps": crps,
    "pinball_0.001": partial(pinball_loss, q=0.001),
    "pinball_0.999": partial(pinball_loss, q=0.999),
}


class Checkpoints:
    """Results on disk, under a folder named for the settings that made them."""

    def __init__(self, folder: Path, *settings: Any) -> None:
        self.folder = folder / "checkpoints" / joblib.hash(settings)[:12]
        self.folder.mkdir(parents=True, exist_ok=True)

    def get(self, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        path = self.folder / f"{name}.joblib"
        if not path.exists():
            joblib.dump(compute(*arguments), path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        return joblib.load(path)


class Means:
    """The shared additive mean, fitted once for each origin and only when it is needed."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._model = MeanGAMRegressor(
            study.mean, cv=5, shrinkage=None, handle_unknown="ignore", n_jobs=-1
        )
        self._origin: int | None = None

    def covariates(self, n_train: int) -> pd.DataFrame:
        """All rows with their means: out-of-fold in the first ``n_train``, and forecast after."""
        X, y = self._study.X, self._study.y
        if n_train != self._origin:
            past = self._model.fit_transform(X[:n_train], y[:n_train])
            self._frame, self._origin = (
                pd.concat([past, self._model.transform(X[n_train:])]),
                n_train,
            )
        return self._frame


def select(study: Study, n_steps: int, saved: Checkpoints) -> dict[str, BoostingEffectSelector]:
    """Each selector has the mean's formula, so that no mean has seen the rows that judge it."""
    mean = {"mean": study.mean, "mean_cv": 5, "shrinkage": None, "handle_unknown": "ignore"}
    gaussian = MCDCovarianceRegressor(**mean)
    copula = GaussianCopulaMarginals(marginal="gaussian", **mean)
    searches = {
        "Cal": (gaussian, CALENDAR, "all"),
        "Cal+Ren": (gaussian, study.weather_candidates, "all"),
        "Full": (gaussian, study.full_candidates, "all"),
        "Cal+Ren Diag": (gaussian, study.weather_candidates, "diagonal"),
        "gaulss+cop": (copula, study.weather_candidates, "diagonal"),
    }

    def fit(estimator: Any, candidates: str, elements: str) -> BoostingEffectSelector:
        cv = RollingOriginSplit(study.validation_start)
        selector = BoostingEffectSelector(
            estimator, candidates=candidates, elements=elements, n_steps=n_steps, cv=cv, n_jobs=-1
        )
        return selector.fit(*study.before(study.test_start))

    return {
        name: saved.get(name, fit, *search) for name, search in tqdm(searches.items(), "Selection")
    }


def assemble(selectors: dict[str, BoostingEffectSelector]) -> dict[str, Any]:
    """The paper's seven models, our two, and a constant covariance. All share the mean."""
    models = {name: clone(selector.best_estimator_) for name, selector in selectors.items()}
    copula = models["gaulss+cop"]
    models["shash+cop"] = clone(copula).set_params(marginal="shash")
    models["shash+gpd+cop"] = clone(copula).set_params(marginal="shash-gpd", tail_scale="s(tod)")
    models["Full t"] = clone(models["Full"]).set_params(family="t")
    models["shash+varying cop"] = clone(models["shash+cop"]).set_params(
        dependence=models["Cal+Ren"].dependence
    )
    models["Constant covariance"] = MCDCovarianceRegressor(variance="1", shrinkage=None)
    return {
        name: model.set_params(mean=None, mean_cv="auto", **REFITTED)
        for name, model in models.items()
    }


def forecast(
    study: Study,
    means: Means,
    models: dict[str, Any],
    folds: list[tuple[int, int]],
    saved: Checkpoints,
) -> dict[str, JointDistribution]:
    """Refit each model on the rows before each fold, and forecast the fold."""

    def fit(model: Any, start: int, stop: int) -> tuple[Any, JointDistribution]:
        X = means.covariates(start)
        return model, model.fit(X[:start], study.y[:start]).predict_dist(X[start:stop])

    parts: dict[str, list[JointDistribution]] = {name: [] for name in models}
    for start, stop in tqdm(folds, "Origins"):
        for name in models:
            # The model is kept too, so that a resumed run has the same warm starts.
            models[name], part = saved.get(f"{name} {start}-{stop}", fit, models[name], start, stop)
            parts[name].append(part)
    return {name: concatenate(own) for name, own in parts.items()}


def tracked(study: Study, model: Any, start: int, stop: int) -> JointDistribution:
    """Fit once, and forecast each later row from the outcomes up to a day before it."""
    inner = clone(model).set_params(mean=study.mean, warm_start=False)
    adaptive = AdaptiveRegressor(inner, delay="24h").fit(study.X[:start], study.y[:start])
    return adaptive.replay(study.X[start:stop], study.y[start:stop])


def pareto_shapes(model: GaussianCopulaMarginals) -> pd.DataFrame:
    table = model.summary().coefficients
    table = table[table["parameter"].str.endswith("tail_shape")]
    return table.set_index(["response", "parameter"])["estimate"].unstack(sort=False)


def report(title: str, table: pd.DataFrame, path: Path) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.6g}'.format, na_rep='')}")
    table.to_csv(path)


def run(study: Study, n_steps: int, folder: Path) -> None:
    print(study.title)
    saved, means = Checkpoints(folder, study, n_steps), Means(study)
    selectors = select(study, n_steps, saved)
    models = assemble(selectors)

    # The best model is named before any test row is scored.
    year = tuple(
        len(study.before(start)[1]) for start in (study.validation_start, study.test_start)
    )
    validation = forecast(study, means, models, [(year[0], year[1])], saved)
    validation[TRACKED] = saved.get("tracked validation", tracked, study, models["Full t"], *year)
    choice = pd.DataFrame({"log_score": {n: log_score(study.y, d) for n, d in validation.items()}})
    choice["effects"] = pd.Series({name: s.n_effects_ for name, s in selectors.items()})
    best = str(choice["log_score"].idxmin())
    report(f"Validation period, one fit: the best is {best}", choice, folder / "validation.csv")

    folds = [
        (test[0], test[-1] + 1) for _, test in RollingOriginSplit(study.test_start).split(study.X)
    ]
    forecasts = forecast(study, means, models, folds, saved)
    forecasts[TRACKED] = saved.get(TRACKED, tracked, study, models["Full t"], year[1], len(study.y))
    for name in tqdm(BASELINES, "Baselines"):
        forecasts[name] = saved.get(name, baseline, name, study, year[0], folds)
    shapes = pareto_shapes(models["shash+gpd+cop"])
    report("Pareto shapes at the last origin", shapes, folder / "pareto_shapes.csv")

    score = partial(compare, forecasts, study.X, study.y, n_jobs=-1)
    regions = score()
    report("Regions", regions.table, folder / "regions.csv")
    macro = saved.get("macro", lambda: score(aggregate=study.macro_regions).table)
    report("Macro-regions", macro, folder / "macro_regions.csv")
    tables = {
        name: saved.get(
            name, lambda w: score(aggregate=w, metrics=MARGINAL_SCORES).table, {name: weights}
        )
        for name, weights in study.differences().items()
    }
    report(
        "Differences across boundaries",
        pd.concat(tables, names=["boundary"]),
        folder / "boundaries.csv",
    )
    intervals = {s: regions.differences(s, baseline=best).set_index("model") for s in regions.table}
    pd.concat(intervals, names=["score"]).to_csv(folder / "intervals.csv")
    print(f"\nLog score minus that of {best}, with 95% intervals from blocks of rows")
    print(intervals["log_score"].drop(columns="baseline").round(3).to_string())
    X = study.before(study.test_start)[0]
    save_pictures(study, selectors["Full"], X, regions, best, folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", choices=["simulated", "us14"], default="simulated")
    parser.add_argument("--days", type=int, default=1826, help="of simulated data")
    parser.add_argument("--regions", type=int, default=14, help="of simulated data")
    parser.add_argument("--steps", type=int, default=3000, help="of boosting")
    parser.add_argument("--output", type=Path, default=Path("output/paper_study"))
    arguments, started = parser.parse_args(), time.perf_counter()
    study = us14() if arguments.data == "us14" else simulated(arguments.days, arguments.regions)
    folder = arguments.output / arguments.data
    run(study, arguments.steps, folder)
    print(f"\nTables and figures are in {folder}. It took {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    main()
