"""A user's tables as rows of numbers on consecutive steps, with their calendar."""
