"""Log-likelihoods and their derivatives with respect to the linear predictors."""
