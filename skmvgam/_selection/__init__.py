"""Choose the effects in a covariance model: rank them by boosting, then validate their number."""
