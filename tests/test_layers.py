"""A folder imports only from the layers below it, and no modules import each other in a circle."""

import ast
import graphlib
import re
from pathlib import Path

import tagg_jax as tg

PACKAGE = Path(tg.__file__).parent
MAP = (Path(__file__).parents[1] / "docs" / "code-map.md").read_text(encoding="utf-8")
LAYERS = re.findall(r"^\| `(\w+)/` \|", MAP, re.M)
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def nodes(parent, annotations):
    for node in ast.iter_child_nodes(parent):
        if annotations or not isinstance(node, ast.If) or ast.unparse(node.test) != "TYPE_CHECKING":
            yield node
            yield from nodes(node, annotations)


def imports(module, *, annotations):
    """The package's modules that one imports: in functions too, and perhaps for types alone."""
    for node in nodes(ast.parse(MODULES[module].read_text(encoding="utf-8")), annotations):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = module.split(".")[: -node.level] + (node.module or "").split(".")
            for alias in node.names:
                names = (".".join(filter(None, parts)) for parts in ([*base, alias.name], base))
                yield from [name for name in names if name in MODULES][:1]


def height(module):
    """Single files at the top of the package lie below every folder."""
    return LAYERS.index(module.partition(".")[0]) if "." in module else -1


def test_the_map_lists_every_folder():
    assert sorted(LAYERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def test_no_layer_imports_from_a_later_one():
    upwards = [
        f"{module} imports {imported}"
        for module in MODULES
        for imported in imports(module, annotations=True)
        if height(imported) > height(module)
    ]
    # Two methods of `Fit` refit it, and import that code when they are called.
    assert upwards == [
        f"estimation._fit imports inference.{name}"
        for name in ("_bootstrap", "_bootstrap", "_profile")
    ]


def test_no_imports_run_in_a_circle():
    graph = {module: set(imports(module, annotations=False)) for module in MODULES}
    assert {"estimation._status", "estimation._summary"} <= graph["estimation._fit"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def questions(parent, prefix=""):
    """The functions and methods that ask whether something is traced."""
    for node in parent.body:
        if isinstance(node, ast.ClassDef):
            yield from questions(node, f"{node.name}.")
        elif isinstance(node, ast.FunctionDef):
            names = {one.id for one in ast.walk(node) if isinstance(one, ast.Name)}
            if names & {"is_traced", "is_tracing"}:
                yield prefix + node.name


def is_entry(name):
    """Whether users call it, or it reads one of their arguments."""
    owner, _, method = name.partition(".")
    public = owner in tg.__all__ or owner in tg.filters.__all__
    called = method == "__repr__" or (public and not re.match(r"_[a-z]", method))
    return called or re.match(r"_?as_", owner)


def test_only_an_entry_asks_whether_values_are_traced():
    below = {
        name
        for module, path in MODULES.items()
        if "." in module and not module.startswith(("_numerics.kernel", "data.", "batch."))
        for name in questions(ast.parse(path.read_text(encoding="utf-8")))
        if not is_entry(name)
    }
    table = MAP.partition("| Shared entry |")[2].partition("\n\n")[0]
    listed = [re.findall(r"`([\w.]+)`", row.split("|")[1]) for row in table.splitlines()[2:]]
    assert below == {name for row in listed for name in row}
