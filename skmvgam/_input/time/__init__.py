"""Times, steps, durations and cycles."""
