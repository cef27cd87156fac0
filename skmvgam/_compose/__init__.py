"""Estimators that hold another one. Each file here tells `base.wrapped` about one kind."""

from skmvgam._utils.discovery import import_modules

import_modules(__name__, __path__)
