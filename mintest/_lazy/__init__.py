"""Experiments whose rows stay in their engine, from which only sums come back."""
