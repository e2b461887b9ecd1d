"""The Python blocks of the manual run, and their results are sound. A page shares a namespace."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import tagg_jax as tg

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
FIGURES = runpy.run_path(str(ROOT / "docs" / "_site" / "figures.py"))

# A page runs beside the tests whose compiled programs it can reuse.
GROUPS = {
    "mixed-frequency": "mixed",
    "regimes": "regimes",
    "random-windows": "regimes",
    "continuous": "continuous",
    "monte-carlo": "studies",
    "mean-change": "studies",
    "combining": "combining",
    "disaggregation": "combining",
    "outliers": "combining",
    "seasonal-adjustment": "seasonal",
    "tutorial-table": "studies",
    "tutorial-run": "automatic",
    "files": "cli",
    "intervals": "intervals",
    "own-model": "state_space",
    "multivariate": "multivariate",
    "var": "multivariate",
    "components": "components",
    "priors": "engine",
}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.stem, marks=pytest.mark.xdist_group(GROUPS.get(page.stem, "docs"))
        )
        for page in PAGES
        if blocks(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = FIGURES["run"](page, tmp_path)
    shown = re.findall(r"\]\(figures/(.*?)\)", prose(page))
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png") if shown)
    left = {name: value for name, value in namespace.items() if isinstance(value, tg.Result)}
    assert left or any("assert " in block or "print(" in block for block in blocks(page))
    for name, result in left.items():
        numbers = result.to_frame().select_dtypes("number")
        assert numbers.empty or np.isfinite(numbers.to_numpy(float)).any(), name
        fits = result.fits if isinstance(result, tg.Study) else result
        assert not isinstance(fits, tg.Fit) or np.mean(fits.converged) > 0.9, name


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """The names that GitHub gives to a page's headings. A repeated one is numbered."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    names = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    return {f"{n}-{names[:i].count(n)}" if n in names[:i] else n for i, n in enumerate(names)}


def dead_links(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    assert list(dead_links(page)) == []


def test_a_dead_link_is_noticed(tmp_path):
    (page := tmp_path / "a.md").write_text(
        "# The `fit`, again\n# The fit again\n```\n# code\n```\n`f[0](x)` [1](#the-fit-again) "
        "[2](a.md#the-fit-again-1) [3](#code) [4](a.md#fit) [5](b.md) [6](folder/)"
    )
    assert list(dead_links(page)) == ["#code", "a.md#fit", "b.md", "folder/"]


def test_the_files_and_pages_that_are_named_exist():
    """In the manual, in backquotes; in the code, wherever it sends a user to a page."""
    folders = "tagg_jax", "tests", "benchmarks", "examples", "docs"
    files = [path.as_posix() for one in folders for path in (ROOT / one).rglob("*.py")]
    for page in PAGES:
        named = re.findall(r"`([\w/]+\.py)`", prose(page))
        assert [n for n in named if not any(f.endswith(f"/{n}") for f in files)] == [], page
    for file in files:
        source = Path(file).read_text(encoding="utf-8")
        for name, anchor in re.findall(r"(docs/[\w-]+\.md)#?([\w-]*)", source):
            assert (ROOT / name).exists() and anchor in anchors(ROOT / name) | {""}, (file, name)


def test_the_index_of_equations_leads_to_files_that_cite_them():
    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| (\(.*\)) \|.*\]\(\.\./(.*\.py)\) \|$", page, re.M)
    assert len(rows) == page.count("](../tagg_jax/") > 0
    for equations, path in rows:
        source = (ROOT / path).read_text(encoding="utf-8")
        assert [label for label in equations.split(", ") if label not in source] == [], path


def test_the_guide_leads_to_every_model_and_verb():
    guide = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")
    public = {name: getattr(tg, name) for name in tg.__all__}
    wanted = [
        name
        for name, thing in public.items()
        if (issubclass(thing, tg.AbstractModel) if isinstance(thing, type) else callable(thing))
    ]
    assert len(wanted) > 40 and [n for n in wanted if not re.search(rf"`{n}\b", guide)] == []
