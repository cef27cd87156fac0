"""What the mean and the covariance share: observations, penalised problems, and their fits."""
