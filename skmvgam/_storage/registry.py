"""Every class that a stored model may contain, under the name that the file uses.

The names, and the fields stored under them, are part of the format. To change either, raise
`FORMAT_VERSION`, add a migration, and keep a file of the old version among the test fixtures.
"""

from collections.abc import Callable
from typing import Any

from sklearn import model_selection, pipeline

from skmvgam._estimators.base import Layout
from skmvgam._estimators.copula import GaussianCopulaMarginals
from skmvgam._estimators.mcd import MCDCovarianceRegressor
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._estimators.selector import BoostingEffectSelector
from skmvgam._fitting.solver import Solution
from skmvgam._formula.margins import FactorMargin, NumericMargin
from skmvgam._formula.syntax import Variable
from skmvgam._formula.terms import BoundTerm, Predictor
from skmvgam._model.blocks import Block, Component, Key
from skmvgam._model.model import Model
from skmvgam._pipeline import Pipeline
from skmvgam._splines.piecewise import Piecewise
from skmvgam.model_selection import RollingOriginSplit
from skmvgam.preprocessing import CalendarFeatures

FORMAT_VERSION = 1

#: ``MIGRATIONS[v]`` rewrites the JSON document of version ``v`` as version ``v + 1``.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

#: Built from their fields.
RECORDS: dict[str, type] = {
    "Block": Block,
    "BoundTerm": BoundTerm,
    "Component": Component,
    "FactorMargin": FactorMargin,
    "Key": Key,
    "Layout": Layout,
    "Model": Model,
    "NumericMargin": NumericMargin,
    "Piecewise": Piecewise,
    "Predictor": Predictor,
    "Solution": Solution,
    "Variable": Variable,
}

#: Built from their parameters, and then given their fitted attributes.
ESTIMATORS: dict[str, type] = {
    "BoostingEffectSelector": BoostingEffectSelector,
    "CalendarFeatures": CalendarFeatures,
    "GaussianCopulaMarginals": GaussianCopulaMarginals,
    "MCDCovarianceRegressor": MCDCovarianceRegressor,
    "MeanGAMRegressor": MeanGAMRegressor,
    "Pipeline": Pipeline,
    "sklearn.Pipeline": pipeline.Pipeline,
}

#: Built from their constructor's arguments.
SPLITTERS: dict[str, type] = {
    "RollingOriginSplit": RollingOriginSplit,
    "sklearn.KFold": model_selection.KFold,
    "sklearn.LeaveOneOut": model_selection.LeaveOneOut,
    "sklearn.PredefinedSplit": model_selection.PredefinedSplit,
    "sklearn.ShuffleSplit": model_selection.ShuffleSplit,
    "sklearn.TimeSeriesSplit": model_selection.TimeSeriesSplit,
}
