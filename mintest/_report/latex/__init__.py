"""The table model as LaTeX that fits the page."""
