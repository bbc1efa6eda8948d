"""From findings to text, HTML, LaTeX and plots."""
