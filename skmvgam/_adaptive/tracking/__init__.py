"""Correct the whole forecast of a fitted model, with `correction` as the engine for its mean.

`window` lays the absorbed rows on consecutive steps. `mean`, `spread` and `correlations` each see
what the one before leaves of an error. `tracker` runs the three, and `training` fits them.
"""
