"""The scikit-learn estimators: check input, call the models, and name the results."""
