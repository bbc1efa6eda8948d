"""Sandwiches, their corrections for leverage, and degrees of freedom."""
