"""Correct a forecast from its past errors, by a regression for each lead.

`averages` keeps running means, `summaries` makes the regression's features of them, `regression`
fits and updates its coefficients, and `corrector` joins the three. Rows are consecutive steps, and
an error is NaN where there is no outcome.
"""
