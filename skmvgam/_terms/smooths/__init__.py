"""Smooths: each file here is one choice of ``bs``.

A smooth supplies functions and penalties. It need not know the family or the ``by`` of its term,
and `SplineSmooth` does the centring for it.
"""

from skmvgam._utils.discovery import import_modules

import_modules(__name__, __path__)
