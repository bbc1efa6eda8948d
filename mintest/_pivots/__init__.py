"""Statistics as functions of the hypothesised value, each with its inverse."""
