"""The penalised Newton solver and the search for smoothing parameters, on plain arrays.

`solver.fit_penalised` is the entry point. It maximises an `objective.Objective`, which is a
log-likelihood as a function of the coefficients. Model matrices are stored transposed, as
``(coefficients, rows)``, and every penalty matrix is diagonal and is stored as its diagonal.
"""
