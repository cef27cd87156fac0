"""Warnings across threads and processes."""

import pickle
import threading
import warnings

import pytest
from sklearn.exceptions import InconsistentVersionWarning

from skmvgam._utils.silence import ignoring_warnings
from skmvgam._utils.worker_warnings import recorded_warnings


def test_overlapping_threads_silence_only_themselves_and_leave_the_filters():
    before = list(warnings.filters)
    entered, released = threading.Event(), threading.Event()

    def other():
        with ignoring_warnings():
            entered.set()
            released.wait()

    thread = threading.Thread(target=other)
    with ignoring_warnings():
        thread.start()
        entered.wait()
        warnings.warn("ignored", stacklevel=1)
    try:
        with pytest.raises(UserWarning):  # the suite makes errors of warnings
            warnings.warn("not ignored", stacklevel=1)
    finally:
        released.set()
        thread.join()
    assert warnings.filters == before


def test_a_workers_warning_arrives_as_itself():
    given = InconsistentVersionWarning(
        estimator_name="Part", current_sklearn_version="2", original_sklearn_version="1"
    )
    given.lock = threading.Lock()  # which cannot be pickled
    with recorded_warnings() as found:
        warnings.warn(given, stacklevel=1)
    with pytest.warns(InconsistentVersionWarning) as caught:
        pickle.loads(pickle.dumps(found))[0].give()
    assert caught[0].message.estimator_name == "Part"
    assert str(caught[0].message) == str(given)
