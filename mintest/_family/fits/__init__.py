"""Fitted models: one adapter for each kind, and the family across several."""
