"""Sums of responses that have no closed form, and other laws that are known by points."""
