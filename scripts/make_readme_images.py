"""Draw the README's table and plot from the example. Needs pdflatex and pdftoppm.

python scripts/make_readme_images.py
"""

import os
import runpy
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

ROOT = Path(__file__).resolve().parent.parent
IMAGES = ROOT / "docs" / "images"
PAGE = r"""\documentclass{article}\usepackage{booktabs}\pagestyle{empty}
\begin{document}\input{rand_hie}\end{document}"""

with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    example = runpy.run_path(str(ROOT / "examples" / "rand_hie.py"))
    Path("page.tex").write_text(PAGE)
    subprocess.run(["pdflatex", "-interaction=batchmode", "page"], check=True)
    subprocess.run(
        ["pdftoppm", "-png", "-r", "130", "-singlefile", "page.pdf", "page"], check=True
    )
    page = plt.imread("page.png")
    os.chdir(ROOT)

rows, columns = np.nonzero(page.min(axis=2) < 1)
cropped = page[
    rows.min() - 15 : rows.max() + 15, columns.min() - 15 : columns.max() + 15
]
plt.imsave(IMAGES / "table.png", cropped)
axes = example["result"].plot(labels=example["labels"])
axes.figure.savefig(IMAGES / "plot.png", dpi=100, bbox_inches="tight")
