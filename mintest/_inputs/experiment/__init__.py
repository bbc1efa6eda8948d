"""From an experiment's columns to its regressions."""
