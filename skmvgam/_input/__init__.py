"""The input layer: everything a user passes is checked and converted here, once."""
