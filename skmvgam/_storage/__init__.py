"""Save and load fitted models, without pickle."""

from skmvgam._storage import foreign as foreign
