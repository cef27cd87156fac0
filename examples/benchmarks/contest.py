"""Every model chooses its settings on a validation period, is fitted once, and forecasts 2019.

Those that model the spread share the same out-of-fold means and the same candidate covariates.
"""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import peers
from models import Study, new_york, us14
from sklearn.base import clone
from trees import pinball, tuned_quantile
from work import Result, Split

from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor
from skmvgam.metrics import log_score
from skmvgam.model_selection import RollingOriginSplit

DECILES = np.arange(1, 10) / 10
LEVELS = np.array([0.001, 0.05, *DECILES, 0.95, 0.999])
#: With more rows than this, a slow peer's trial fits use every fifth. Its final fit uses all.
MANY_ROWS = 10_000


def effect_sets(study: Study) -> list[list[str]]:
    """All the candidates; then without the trend, the season too, and the weekday too."""
    sets = [study.full_candidates.split(" + ")]
    for dropped in ("t", "doy", "dow"):
        fewer = [term for term in sets[-1] if peers.variable(term) != dropped]
        sets += [fewer] if fewer != sets[-1] else []
    return sets


def tree_sets(study: Study) -> list[list[str]]:
    """For trees, which pick their own covariates: all, and all but the trend and the season."""
    sets = effect_sets(study)
    return [sets[0], sets[-2]]


def residuals(study: Study) -> Split:
    return Split.of(study).with_means(study.mean, cv=5)


def quantile_figures(y: np.ndarray, quantiles: np.ndarray) -> dict[str, float]:
    """Losses are summed over the responses. ``quantiles`` is ``(LEVELS, rows, responses)``."""
    losses = [pinball(y - q, a).sum(axis=1).mean() for a, q in zip(LEVELS, quantiles, strict=True)]
    return {
        "pinball, deciles": np.mean(losses[2:-2]),
        "pinball 0.001": losses[0],
        "pinball 0.999": losses[-1],
        "90% coverage": np.mean((quantiles[1] <= y) & (y <= quantiles[-2])),
    }


def tuned(
    peer: Callable[[Split, Any], Result], settings: Sequence[Any], study: Study, slow: bool = False
) -> Result:
    split = residuals(study)
    past = np.flatnonzero(split.X.index < study.validation_start)
    rows, later = past[:: 5 if slow and len(past) > MANY_ROWS else 1], slice(len(past), None)
    trial = Split(split.X.iloc[rows], split.y.iloc[rows], split.X[later], split.y[later])
    started = time.perf_counter()

    def attempt(split: Split, setting: Any) -> Result | None:
        try:
            return peer(split, setting)
        except ValueError as error:  # ondil's iterations can end at a singular matrix
            print(f"{setting} failed on {len(split.y)} rows: {error}", file=sys.stderr)
            return None

    trials = [attempt(trial, setting) for setting in settings]
    scores = [log_score(each.y, each.forecast) if each else np.inf for each in trials]
    for best in np.argsort(scores):
        if result := attempt(split, settings[best]):
            note = f"chose {settings[best]}, from validation scores {np.round(scores, 2)}"
            return replace(result, seconds=time.perf_counter() - started, note=note)
    raise ValueError("every setting failed")


def ours(study: Study, every_set: bool) -> Result:
    """Select effects from all the candidates, or from each of the peers' sets, and the family."""
    split, started, fitted = residuals(study), time.perf_counter(), []
    cv, past = RollingOriginSplit(study.validation_start), split.X.index < study.validation_start
    for terms in effect_sets(study)[: None if every_set else 1]:
        selector = BoostingEffectSelector(
            MCDCovarianceRegressor(shrinkage=None), candidates=" + ".join(terms), cv=cv, n_jobs=2
        )
        gaussian = selector.fit(split.X, split.y).best_estimator_
        for family in ("gaussian", "t"):
            model = clone(gaussian).set_params(family=family).fit(split.X[past], split.y[past])
            note = f"chose the family {family}, and {selector.n_effects_} effects from {terms}"
            fitted.append((model.score(split.X[~past], split.y[~past]), note, model))
    _, note, best = max(fitted)
    return replace(split.fit(best), seconds=time.perf_counter() - started, note=note)


def quantile_trees(study: Study) -> Result:
    """Of the residuals, with all the candidates' covariates or without the trend and season."""
    split, started = residuals(study), time.perf_counter()
    (past, future), validates = split.means(), split.X.index >= study.validation_start
    quantiles = np.empty((len(LEVELS), *future.shape))
    for j, name in enumerate(split.y):
        sets = [peers.columns_of(terms, [name]) for terms in tree_sets(study)]
        errors = split.y[name] - past[:, j]
        for i, level in enumerate(LEVELS):
            quantiles[i, :, j] = tuned_quantile(
                split.X, errors, split.X_test, level, sets, validates
            )
    figures = quantile_figures(split.y_test.to_numpy(), future + np.sort(quantiles, axis=0))
    return Result(time.perf_counter() - started, figures=figures)


def ngboost_settings(study: Study) -> list[tuple[list[str], int]]:
    return [(terms, depth) for terms in tree_sets(study) for depth in (2, 4)]


def sections() -> dict[str, dict[str, Callable[[], Result]]]:
    def job(entrant: Callable[[Study], Result], load: Callable[[], Study]) -> Result:
        result = entrant(load())
        if result.forecast is not None:
            quantiles = result.forecast.quantile(LEVELS)
            result.figures = quantile_figures(np.asarray(result.y), quantiles)
        return result

    def jobs(load: Callable[[], Study], mean: str) -> dict[str, Callable[[], Result]]:
        gaulss, shash = (partial(peers.mgcv_margins, name) for name in ("gaulss", "shash"))
        entrants = {
            "skmvgam": partial(ours, every_set=False),
            "skmvgam, every set": partial(ours, every_set=True),
            "bam": lambda study: peers.bam(Split.of(study), mean),
            "pyGAM": lambda study: peers.pygam(Split.of(study), mean),
            "gaulss": lambda study: tuned(gaulss, effect_sets(study), study),
            "shash": lambda study: tuned(shash, effect_sets(study), study),
            "NGBoost": lambda study: tuned(peers.ngboost, ngboost_settings(study), study, True),
            "ondil": lambda study: tuned(peers.ondil, effect_sets(study), study, True),
            "quantile trees": quantile_trees,
        }
        return {name: partial(job, entrant, load) for name, entrant in entrants.items()}

    return {
        "contest-us14": jobs(us14, "us_mean"),
        "contest-new-york": jobs(new_york, "new_york_mean"),
    }
