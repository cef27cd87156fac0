"""scikit-learn's classes that a stored model may contain, with the arguments that are kept."""

from sklearn import model_selection, pipeline

from skmvgam._compose.pipeline import STORED_PARAMETERS
from skmvgam._utils.schema import stored

# Named here, so that a new parameter in scikit-learn does not change the stored format.
_SPLITTER_ARGUMENTS = {
    "KFold": ["n_splits", "shuffle", "random_state"],
    "LeaveOneOut": [],
    "PredefinedSplit": ["test_fold"],
    "ShuffleSplit": ["n_splits", "test_size", "train_size", "random_state"],
    "TimeSeriesSplit": ["n_splits", "max_train_size", "test_size", "gap"],
}

stored("sklearn.Pipeline", estimator=True, only=STORED_PARAMETERS)(pipeline.Pipeline)
for _name, _arguments in _SPLITTER_ARGUMENTS.items():
    _splitter = getattr(model_selection, _name)
    stored(f"sklearn.{_name}", only=_arguments)(_splitter)
