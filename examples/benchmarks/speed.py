"""The longest jobs. They use nothing that is newer than release 0.1, so ``--against`` runs them."""

from collections.abc import Callable

import numpy as np
from models import PAPER_FULL, PAPER_MEAN, US_MEAN, US_VARIANCE, simulated, us14
from work import Result, Split, timed

from skmvgam import BoostingEffectSelector, GaussianCopulaMarginals, MCDCovarianceRegressor
from skmvgam.model_selection import RollingOriginSplit


def full_selection() -> Result:
    study = simulated()
    model, cv = (
        MCDCovarianceRegressor(PAPER_MEAN, mean_cv=None),
        RollingOriginSplit(study.validation_start),
    )
    selector = BoostingEffectSelector(model, candidates=PAPER_FULL, cv=cv, n_jobs=2)
    result = Split.of(study).fit(selector)
    result.note = f"{selector.n_effects_} of {len(selector.ranking_)} effects"
    return result


def far_quantiles() -> Result:
    """The tail probabilities are counted in four million draws for each of twelve hours."""
    split = Split.of(us14())
    model = GaussianCopulaMarginals(US_MEAN, marginal="shash-gpd", scale=US_VARIANCE, n_jobs=2)
    total = split.fit(model).forecast.aggregate({"total": list(split.y)})
    seconds, (low, high) = timed(lambda: total.quantile([0.001, 0.999]))
    ratios, rng = [], np.random.default_rng(0)
    for i in np.linspace(0, len(total) - 1, 12).astype(int):
        draws = np.concatenate([total[i : i + 1].sample(250_000, rng) for _ in range(16)])
        ratios += [np.mean(draws < low[i]) / 0.001, np.mean(draws > high[i]) / 0.001]
    note = f"tails are {min(ratios):.2f} to {max(ratios):.2f} of nominal"
    return Result(seconds, note=f"{note}, and {np.mean(ratios):.2f} on average")


def many_responses(d: int = 350, n: int = 20_000) -> Result:
    """Simulated responses with one common factor, and 500 more rows to test on."""
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(n + 500, 2))
    errors = rng.normal(size=(len(X), d)) + rng.normal(size=(len(X), 1))
    y = np.sin(3 * X[:, :1]) + np.exp(X[:, 1:]) * errors
    model = MCDCovarianceRegressor("s(x0)", variance="s(x1)", n_jobs=2)
    seconds, _ = timed(lambda: model.fit(X[:n], y[:n]))
    return Result(seconds, log_score=-model.score(X[n:], y[n:]))


def sections() -> dict[str, dict[str, Callable[[], Result]]]:
    return {
        "longest": {
            "the paper's selection": full_selection,
            "far quantiles of a total": far_quantiles,
            "20,000 x 350": many_responses,
        }
    }
