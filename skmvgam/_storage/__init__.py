"""Save and load fitted models, without pickle."""
