"""Summaries, tests and diagnostics of a fitted model."""
