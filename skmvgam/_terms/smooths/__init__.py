"""Smooths: each file here is one choice of ``bs``. None knows a family, a centring or a ``by``."""

from skmvgam._utils.discovery import import_modules

import_modules(__name__, __path__)
