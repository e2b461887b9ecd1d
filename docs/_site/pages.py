"""MkDocs hooks: the pages that come from outside `docs/`, and formulas as MathML.

The Markdown files link to each other and to the source by their paths in the repository, so that
they also read well there.
"""

import ast
import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
SECTIONS = {
    "data": ("Data", "data", "tables"),
    "models": ("Models", "statespace", "models"),
    "fitting": ("Fitting", "estimation", "display", "_cache", "_warnings"),
    "simulation": ("Simulation and inference", "batch", "inference"),
    "analyses": ("Analyses", "analysis"),
    "filters": ("Filters", "filters"),
}
"""The pages of the reference, each with its title and the folders whose names it holds."""

LINK = re.compile(r"(?<=\]\()(?!https?:)([^)#\s]+)(?=[^)\s]*\))")
CODE = re.compile(r"(^```.*?^```|`[^`\n]*`(?!\]))", re.M | re.S)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def public_names():
    """Each public name, with the folder that defines it."""
    for prefix, path in (("", "__init__.pyi"), ("filters.", "filters/__init__.pyi")):
        for node in ast.parse((ROOT / "tagg_jax" / path).read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module:
                folder = (prefix + node.module).partition(".")[0]
                yield from ((prefix + alias.name, folder) for alias in node.names)


def reference():
    """The Markdown of each page of the reference."""
    page_of = {folder: page for page, (_, *folders) in SECTIONS.items() for folder in folders}
    pages = {page: [f"# {title}"] for page, (title, *_) in SECTIONS.items()}
    for name, folder in sorted(public_names(), key=lambda pair: (pair[0][0].isupper(), pair[0])):
        pages[page_of[folder]].append(f"::: tagg_jax.{name}")
    return {f"reference/{page}.md": "\n\n".join(parts) for page, parts in pages.items()}


def relinked(text, origin, page, sources):
    """The text of the file `origin` with links for the site. `sources` gains the linked code."""

    def link(match):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(origin), match[0]))
        if target in PAGES or target.startswith("docs/"):
            target = PAGES.get(target, target.removeprefix("docs/"))
        elif (ROOT / target).is_file():
            sources.add(target)
            target = f"source/{target}.md"
        else:
            return match[0]  # MkDocs reports it.
        return posixpath.relpath(target, posixpath.dirname(page) or ".")

    parts = CODE.split(text)
    return "".join(part if i % 2 else LINK.sub(link, part) for i, part in enumerate(parts))


def on_files(files, config):
    made, sources = reference(), set()
    for file in files.documentation_pages():
        origin = f"docs/{file.src_uri}"
        file.content_string = relinked(file.content_string, origin, file.src_uri, sources)
    for origin, page in PAGES.items():
        made[page] = relinked((ROOT / origin).read_text("utf-8"), origin, page, sources)
    for path in sources:
        code, language = (ROOT / path).read_text("utf-8"), "python" if ".py" in path else "text"
        made[f"source/{path}.md"] = f"# `{path}`\n\n````{language}\n{code}````"
    for page, text in made.items():
        files.append(File.generated(config, page, content=text))
    return files


def on_page_content(content, **_):
    """Browsers typeset MathML themselves, so the site needs no script from elsewhere."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")

    return FORMULA.sub(mathml, content)
