"""Correct a forecast from its past errors, by a regression for each lead.

`summaries` keeps running means of the errors, and `features` makes the regression's columns of
them. `regression` has the arithmetic, `corrector` fits and applies it, and `state` is the loop that
runs it on a stream. Rows are consecutive steps, and an error is NaN where there is no outcome.
"""
