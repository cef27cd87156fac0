"""Link the rows of a law along time, and leave each row as it was. Arrays only."""
