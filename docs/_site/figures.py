"""Run a page's Python blocks, and draw the figures that follow them.

`python docs/_site/figures.py` renews those of the manual.
"""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\(figures/(.*?)\))?", re.M | re.S)


def run(page, folder):
    """Save the page's figures in `folder`, and return the names that its blocks defined."""
    namespace = {"__name__": "manual"}
    for code, figure in BLOCK.findall(page.read_text("utf-8")):
        plt.close("all")
        exec(compile(code, str(page), "exec"), namespace)
        if figure:
            if not any(ax.has_data() for ax in plt.gcf().axes):
                raise ValueError(f"the block before {figure} draws nothing")
            plt.savefig(folder / figure, dpi=90)
    return namespace


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in sorted(DOCS.glob("*.md")):
            if "](figures/" in page.read_text("utf-8"):
                run(page, DOCS / "figures")
