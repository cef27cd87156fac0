"""The experts that are pooled with the additive model. Each gives quantiles from what was known.

`base` has what they are given, and `own` adapts that for a user's expert. The others are built in.
"""
