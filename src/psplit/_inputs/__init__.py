"""A user's arrays and labels, converted and checked once."""
