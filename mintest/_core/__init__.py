"""The types that every part shares, and the algebra on them."""
