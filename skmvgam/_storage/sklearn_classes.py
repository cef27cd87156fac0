"""scikit-learn's classes that a stored model may contain, with the arguments that are kept."""

from sklearn import model_selection, pipeline

from skmvgam._compose.pipeline import STORED_PARAMETERS
from skmvgam._utils.schema import stored

stored("sklearn.Pipeline", estimator=True, only=STORED_PARAMETERS)(pipeline.Pipeline)
for _splitter, _arguments in {
    "KFold": ["n_splits", "shuffle", "random_state"],
    "LeaveOneOut": [],
    "PredefinedSplit": ["test_fold"],
    "ShuffleSplit": ["n_splits", "test_size", "train_size", "random_state"],
    "TimeSeriesSplit": ["n_splits", "max_train_size", "test_size", "gap"],
}.items():
    stored(f"sklearn.{_splitter}", only=_arguments)(getattr(model_selection, _splitter))
