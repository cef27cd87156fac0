"""The data that the benchmark's jobs share, and what a job returns."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import joblib
import pandas as pd
from models import Study

from skmvgam import MeanGAMRegressor
from skmvgam.distributions import JointDistribution

#: Names a folder in which the jobs of one run keep the inputs that they share.
CACHE = "SKMVGAM_BENCHMARK_CACHE"


class Missing(Exception):
    """A peer is not installed."""


@dataclass
class Result:
    seconds: float
    forecast: JointDistribution | None = None  # of the test rows
    y: pd.DataFrame | None = None
    note: str = ""
    log_score: float | None = None  # of the forecast
    figures: dict[str, float] = field(default_factory=dict)  # more columns for the table


@dataclass
class Split:
    X: pd.DataFrame
    y: pd.DataFrame
    X_test: pd.DataFrame
    y_test: pd.DataFrame

    @classmethod
    def of(
        cls, study: Study, regions: list[str] | None = None, start: str | None = None
    ) -> "Split":
        (X, y), (X_test, y_test) = (
            study.before(start or study.test_start),
            study.since(start or study.test_start),
        )
        return cls(X, y[regions or list(y)], X_test, y_test[regions or list(y)])

    def with_means(self, formula: str, cv: int | None = None) -> "Split":
        mean = MeanGAMRegressor(formula, cv=cv, n_jobs=2)
        return Split(
            mean.fit_transform(self.X, self.y), self.y, mean.transform(self.X_test), self.y_test
        )

    def means(self) -> tuple[Any, Any]:
        """The ``mean__`` columns of the training rows and of the test rows, as arrays."""
        columns = [f"mean__{name}" for name in self.y]
        return self.X[columns].to_numpy(), self.X_test[columns].to_numpy()

    def fit(self, model: Any) -> Result:
        seconds, _ = timed(lambda: model.fit(self.X, self.y))
        return Result(seconds, model.predict_dist(self.X_test), self.y_test)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    value = call()
    return time.perf_counter() - started, value


def cached(function: Callable[..., Any], *arguments: Any) -> Any:
    return joblib.Memory(os.environ.get(CACHE), verbose=0).cache(function)(*arguments)
