"""Every benchmark job, by section. The first job of a section is the yardstick for the others."""

from collections.abc import Callable

import bounded
import contest
import numpy as np
import paths
import peers
import speed
import tracking
from models import PAPER_FULL, PAPER_MEAN, US_MEAN, US_VARIANCE, simulated, us14
from work import Result, Split, timed

from skmvgam import (
    BoostingEffectSelector,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
    metrics,
)
from skmvgam.datasets import make_net_demand
from skmvgam.inspection import ale

FOUR = ["TVA", "DUK", "CPLE", "SOCO"]
US_COVARIANCE = {"variance": US_VARIANCE, "dependence": "s(tod)", "dependence_band": 1, "n_jobs": 2}
SIMULATED_COVARIANCE = US_COVARIANCE | {"variance": "s(tod) + s(doy) + s(wsp100_{y}, k=5)"}
AS_IN_MGCV = {"cv": None, "shrinkage": None, "n_jobs": 2}
SMALL_MEAN = "daytype + lag_{y} + s(tod, k=20) + s(doy) + s(temp_{y}) + s(wsp100_{y}) + s(irr_{y})"


def us_residuals() -> Split:
    return Split.of(us14()).with_means(US_MEAN)


def margin_rows() -> Split:
    """The first 25,000 rows of four US regions."""
    study = us14()
    return Split.of(study, FOUR, str(study.X.index[25_000])).with_means(US_MEAN)


def margins(marginal: str) -> Result:
    return margin_rows().fit(
        GaussianCopulaMarginals(marginal=marginal, scale=US_VARIANCE, shrinkage=None, n_jobs=2)
    )


def boosting() -> Result:
    split = Split.of(simulated()).with_means(SMALL_MEAN)
    cv = [(np.arange(52_608), np.arange(52_608, len(split.y)))]
    return split.fit(BoostingEffectSelector(candidates=PAPER_FULL, n_effects=0, cv=cv, n_jobs=2))


def one_ale() -> Result:
    split = Split.of(us14())
    model = MCDCovarianceRegressor(US_MEAN, **US_COVARIANCE).fit(split.X, split.y)
    return Result(timed(lambda: ale(model, split.X, "temp_FPL", ("corr", "TEC", "FPL")))[0])


def closed_form_scores() -> Result:
    data = make_net_demand(365)
    scores = [metrics.log_score, metrics.marginal_log_score, metrics.crps, metrics.pinball_loss]
    scores += [metrics.coverage, metrics.variogram_score]
    return Result(timed(lambda: [score(data.y, data.truth) for score in scores])[0])


def at_size(n_rows: int, n_regions: int, mean: str, **covariance: object) -> Result:
    """Fit all the rows, then forecast and score them."""
    data = make_net_demand(-(-n_rows // 48), n_regions=n_regions)
    X, y = data.X, data.y
    del data
    model = MCDCovarianceRegressor(mean, **SIMULATED_COVARIANCE | covariance)
    seconds, _ = timed(lambda: model.fit(X, y))
    scoring, score = timed(lambda: model.score(X, y))
    return Result(seconds, note=f"in-sample log score {-score:.2f}, in {scoring:.0f} s")


def thin_plate(n_rows: int) -> Result:
    """A simulated surface in the mean and in the variance."""
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(n_rows, 2))
    y = np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1]) + np.exp(X.prod(axis=1)) * rng.normal(size=n_rows)
    model = MCDCovarianceRegressor("s(x0, x1)", variance="s(x0, x1)")
    return Result(timed(lambda: model.fit(X, y))[0])


SECTIONS: dict[str, dict[str, Callable[[], Result]]] = {
    "core": {
        "bam, US mean": lambda: peers.bam(Split.of(us14()), "us_mean"),
        "US mean": lambda: Split.of(us14()).fit(MeanGAMRegressor(US_MEAN, **AS_IN_MGCV)),
        "US covariance": lambda: us_residuals().fit(MCDCovarianceRegressor(**US_COVARIANCE)),
        "3,000 boosting steps": boosting,
        "one ALE with bands": one_ale,
        "six scores of a year": closed_form_scores,
    },
    "paper-mean": {
        "bam": lambda: peers.bam(Split.of(simulated()), "paper_mean"),
        "skmvgam": lambda: Split.of(simulated()).fit(MeanGAMRegressor(PAPER_MEAN, **AS_IN_MGCV)),
    },
    "gaulss": {
        "mgcv": lambda: peers.mgcv_margins("gaulss", margin_rows(), [US_VARIANCE]),
        "skmvgam": lambda: margins("gaussian"),
    },
    "shash": {
        "mgcv": lambda: peers.mgcv_margins("shash", margin_rows(), [US_VARIANCE]),
        "skmvgam": lambda: margins("shash"),
    },
    "large": {
        "two-stage fit": lambda: Split.of(us14()).fit(
            MCDCovarianceRegressor(US_MEAN, **US_COVARIANCE)
        ),
        "joint fit": lambda: Split.of(us14()).fit(
            MCDCovarianceRegressor(US_MEAN, joint=True, **US_COVARIANCE)
        ),
    },
    "scale": {
        "87,600 x 14": lambda: at_size(87_600, 14, PAPER_MEAN),
        "876,000 x 14": lambda: at_size(876_000, 14, PAPER_MEAN),
        "20,000 x 48, band of 2": lambda: at_size(20_000, 48, SMALL_MEAN, dependence_band=2),
        "20,000 x 100, constant T": lambda: at_size(20_000, 100, SMALL_MEAN, dependence="1"),
        "500,000 x 1, thin-plate": lambda: thin_plate(500_000),
    },
    **contest.sections(),
    **speed.sections(),
    **tracking.sections(FOUR),
    **paths.sections(),
    **bounded.sections(),
}
