"""Choose the formulas, and fit each part of the model to errors that were made out of fold."""
