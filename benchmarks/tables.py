"""Run the benchmarks behind the manual's tables of speed, and rewrite those tables.

A table follows a comment such as `<!-- benchmarks.windows --series 540 -->`, which is its command.
`[name]` at the comment's end picks one of several tables, and `newest` at its start the Python of
`--newest`. Nothing else should run on the machine meanwhile.
"""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.record import VARIABLE

ROOT = Path(__file__).parents[1]
MARKED = re.compile(
    r"(?P<mark><!-- (?P<newest>newest )?(?P<command>benchmarks.*?)(?: \[(?P<table>\w+)\])? -->\n)"
    r"\n?(?:\|.*\n)*"
)


def measured(python, command):
    """The rows that a command records, as pairs of a table's name and the cells."""
    with tempfile.TemporaryDirectory() as folder:
        (rows := Path(folder, "rows")).touch()
        variables = os.environ | {VARIABLE: str(rows)}
        subprocess.run([python, "-m", *shlex.split(command)], check=True, cwd=ROOT, env=variables)
        return [json.loads(line) for line in rows.read_text("utf-8").splitlines()]


def markdown(rows):
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    head, *body = (f"| {' | '.join(line)} |\n" for line in lines)
    return "".join([head, "|---" * len(columns) + "|\n", *body])


def rewrite(pages, wanted=(), newest=None):
    """Renew each table whose command holds one of the words `wanted`, or all. Each runs once."""
    runs = {}

    def renewed(match):
        run = newest if match["newest"] else sys.executable, match["command"]
        if run[0] is None or (wanted and not any(word in run[1] for word in wanted)):
            return match[0]
        if run not in runs:
            runs[run] = measured(*run)
        if not (rows := [cells for table, cells in runs[run] if table == (match["table"] or "")]):
            sys.exit(f"{match['mark'].strip()} recorded no row")
        return f"{match['mark']}\n{markdown(rows)}"

    for page in pages:
        # Each table is written as it is done, so that a later failure loses none.
        for number in range(len(MARKED.findall(page.read_text("utf-8")))):
            text = page.read_text("utf-8")
            match = list(MARKED.finditer(text))[number]
            page.write_text(text[: match.start()] + renewed(match) + text[match.end() :], "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only commands that hold one of these")
    parser.add_argument("--newest", metavar="PYTHON", help="a Python that has the newest JAX")
    arguments = parser.parse_args()
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    rewrite(pages, arguments.words, arguments.newest)


if __name__ == "__main__":
    main()
