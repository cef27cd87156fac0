"""Additive terms: from the text of a formula to model matrices and penalties."""
