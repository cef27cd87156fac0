"""Link the rows of a law along time, and leave each row's distribution as it was. Arrays only.

Each row's outcome is mapped to ``d`` independent standard normal variables, called its *normals*.
These follow a periodic vector autoregression, whose covariance at one time is the identity. A
row's *season* is its index within the period, such as its hour of the day.

Read the modules in this order:

- `lattice`: the recursion that parametrises the autoregression by partial correlations.
- `process`: the autoregression, with its simulation and its Kalman filter.
- `base` and `linked`: the joint distribution of many rows, on the scale of the responses.
- `estimate`, `partial_correlation`, `roughness` and `censored`: how the autoregression is fitted.
"""
