"""Holds the package to its annotations while the tests run.

Each `return` of a function or method compares the arguments and the result with their annotations:
shapes and kinds of numbers by jaxtyping, and classes. An axis name has one size within a call.
A call that raises is not judged, so tests of bad input need no care. `Array`
admits NumPy's arrays too, since known values stay in NumPy wherever that saves a compilation.

The check is written into the function as it is imported. jaxtyping's own hook wraps functions,
which moves the lines that warnings point at, and checks every call, which doubles the suite's time.
"""

import ast
import builtins
import collections
import functools
import importlib.machinery
import sys
import types
import typing

CALLS = 3
"""The calls of each function that are checked in each test."""

mismatches = set()
calls = collections.Counter()
_annotations = {}


@functools.cache
def _hint(module, text):
    """The value of an annotation; `Any` if it names something imported for types alone."""
    try:
        return eval(text, {"pd": sys.modules.get("pandas")} | vars(sys.modules[module]))
    except (NameError, AttributeError, TypeError):
        return typing.Any


@functools.cache
def _of_any_library(hint):
    return hint.dtype[typing.Any, hint.dim_str]


def _is_array(value, hint):
    import numpy as np
    from jaxtyping import AnnotationError

    if isinstance(value, bool | int | float):
        return not hint.dim_str or isinstance(np.asarray(value), _of_any_library(hint))
    if isinstance(value, np.ndarray) and value.dtype.char == "q":
        value = value.view(np.int64)  # pandas gives C's `long long`, a name that jaxtyping lacks.
    try:
        return isinstance(value, _of_any_library(hint))
    except AnnotationError:  # An axis such as "n+1", where no argument has an "n".
        return hasattr(value, "shape")


def _is_list(kind):
    return isinstance(kind, type) and issubclass(kind, list)


def _conforms_alone(value, hint, module):
    from jaxtyping import jaxtyped

    with jaxtyped("context"):
        return conforms(value, hint, module)


def conforms(value, hint, module):
    """Whether a value is what an annotation says. What cannot be checked passes."""
    if isinstance(hint, str | typing.ForwardRef):
        hint = _hint(module, getattr(hint, "__forward_arg__", hint))
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind in (typing.Union, types.UnionType):
        return any(conforms(value, part, module) for part in parts)
    if hasattr(value, "names") and isinstance(value, list) and not _is_list(kind):
        # The result of a ragged batch is a list of what is annotated, in shapes of their own.
        return all(_conforms_alone(one, hint, module) for one in value[:2] if one is not None)
    if hasattr(hint, "dim_str"):
        return _is_array(value, hint)
    if kind is tuple and isinstance(value, tuple) and parts and ... not in parts:
        pairs = zip(value, parts, strict=False)
        return len(value) == len(parts) and all(conforms(*pair, module) for pair in pairs)
    if kind in (None, types.NoneType):
        return value is None
    if typing.is_typeddict(kind):
        return kind.__required_keys__ <= value.keys()
    library = getattr(kind, "__module__", "").partition(".")[0]
    if isinstance(kind, type) and library in ("tagg_jax", "pandas"):
        kind = dict if typing.is_typeddict(kind) else kind
        return getattr(kind, "_is_protocol", False) or isinstance(value, kind)
    return True


def _describe(value):
    if isinstance(value, tuple) and len(value) < 9:
        return f"{type(value).__name__}({', '.join(map(_describe, value))})"
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return f"{value.dtype}{list(value.shape)}"
    return type(value).__name__


def check(key, arguments, result):
    """Note what in a call differs from its annotations, and pass the result on."""
    if calls[key] < CALLS:
        from jaxtyping import jaxtyped

        calls[key] += 1
        module, values = key.partition(":")[0], arguments | {"return": result}
        with jaxtyped("context"):
            for name, text in _annotations[key].items():
                if not conforms(values[name], _hint(module, text), module):
                    mismatches.add(f"{key}: {name} is {_describe(values[name])}, not {text}")
    return result


class _Returns(ast.NodeTransformer):
    def __init__(self, key):
        self.key = key

    def visit_FunctionDef(self, node):
        return node

    def visit_Return(self, node):
        given = ast.Name("__given__", ast.Load())
        values = [ast.Constant(self.key), given, node.value or ast.Constant(None)]
        node.value = ast.Call(ast.Name("__check_shapes__", ast.Load()), values, [])
        return node


def instrument(tree, module, prefix=""):
    """Write the check into the functions and methods of a module."""
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            instrument(node, module, f"{node.name}.")
        elif isinstance(node, ast.FunctionDef):
            key = f"{module}:{prefix}{node.name}"
            named = node.args.posonlyargs + node.args.args + node.args.kwonlyargs
            hints = {arg.arg: ast.unparse(arg.annotation) for arg in named if arg.annotation}
            note = ast.parse(f"__given__ = {{{', '.join(f'{n!r}: {n}' for n in hints)}}}").body[0]
            yields = any(isinstance(n, ast.Yield | ast.YieldFrom) for n in ast.walk(node))
            if node.returns and not yields:
                hints["return"] = ast.unparse(node.returns)
            _annotations[key] = hints
            for part in ast.walk(note):
                ast.copy_location(part, node)
            node.body = [_Returns(key).visit(statement) for statement in node.body]
            node.body.insert(ast.get_docstring(node) is not None, note)
    return ast.fix_missing_locations(tree)


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname):
        tree = instrument(ast.parse(self.get_source(fullname)), fullname)
        return compile(tree, self.path, "exec")


class _Finder(importlib.machinery.PathFinder):
    @classmethod
    def find_spec(cls, fullname, path=None, target=None):
        spec = super().find_spec(fullname, path) if fullname.startswith("tagg_jax.") else None
        if spec is not None:
            spec.loader = _Loader(fullname, spec.origin)
        return spec


def install():
    """Check the package's modules that are imported from now on."""
    builtins.__check_shapes__ = check
    sys.meta_path.insert(0, _Finder)
