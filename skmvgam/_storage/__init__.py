"""Save and load fitted models, without pickle."""

from skmvgam._storage import sklearn_classes as sklearn_classes
from skmvgam._storage.format2_tracker import tracker as tracker
