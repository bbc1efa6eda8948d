"""From a result to text, HTML, LaTeX, Word, Excel and plots."""
