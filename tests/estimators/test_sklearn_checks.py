"""scikit-learn's own estimator checks, all of them."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmvgam import (
    AdaptiveRegressor,
    BoostingEffectSelector,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
)


# The checks fit tiny, constant and exactly linear data, about which the estimators rightly warn.
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        MeanGAMRegressor(),
        MCDCovarianceRegressor(),
        GaussianCopulaMarginals(),
        BoostingEffectSelector(n_steps=20),
        AdaptiveRegressor(),
        AdaptiveRegressor(GaussianCopulaMarginals()),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)
