"""The second stage of a fit: the modified Cholesky factor of the residuals' covariance."""
