"""scikit-learn's ``FrozenEstimator``."""

from sklearn.frozen import FrozenEstimator

from skmvgam._compose.base import Wrapping, wrapped


@wrapped.register
def _frozen(frozen: FrozenEstimator) -> Wrapping:
    return Wrapping(frozen.estimator)
