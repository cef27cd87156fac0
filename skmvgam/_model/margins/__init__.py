"""Margins: each file here is one way to take a latent variable to a response. Arrays only."""

from skmvgam._utils.discovery import import_modules

import_modules(__name__, __path__)
