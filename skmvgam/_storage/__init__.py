"""Save and load fitted models, without pickle."""

from skmvgam._storage import sklearn_classes as sklearn_classes
