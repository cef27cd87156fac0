"""Correct a forecast from its past errors, by a regression for each lead.

`summaries` keeps running means of the errors. `kinds` defines the features that can be made of
them, and `features` lists a model's. `regression` has the arithmetic, `training` fits it,
`corrector` applies and updates it, and `state` is the loop that runs it on a stream. Rows are
consecutive steps, and an error is NaN where there is no outcome.
"""
