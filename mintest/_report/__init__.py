"""From a result to text, HTML, LaTeX and plots."""
