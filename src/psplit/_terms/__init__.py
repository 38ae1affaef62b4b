"""Terms, their sums, and the catalogue: each class checks its arguments and names its operator."""
