"""Write reference.md from the signatures and docstrings of the public names."""

import dataclasses
import inspect
import re
from pathlib import Path

import tagg_jax as tg

INTRODUCTION = """# Reference

Every public name, with its arguments and the start of its docstring; `help()` has the rest.
These names and arguments keep working in later releases. Modules and names that start with an
underscore are private, and so are the hooks by which the built-in models and containers talk to the
engine, which are left out here.
"""

SECTIONS = {
    "Data": ("data", "tables"),
    "Models": ("statespace", "models"),
    "Fitting and runs": ("estimation", "batch", "inference", "_cache"),
    "Analyses": ("analysis",),
    "Results": ("display",),
    "Filters": ("filters",),
    "Warnings": ("_warnings",),
}
HOOKS = """
    ranks at_bound check_params default_starts describe describe_defect entry_labels given
    as_params describe_note fitted_dynamics has_terms ignores_padding in_logs require_exact
    objective observation_index overlap padded plan prepare prepare_one regressor_name regressors
    response sizes span template unlabelled used windows with_response workload
""".split()  # noqa: SIM905
BUILT_BY_USERS = (
    tg.AbstractModel,
    tg.AbstractData,
    tg.AbstractConstraint,
    tg.Driver,
    tg.LinearGaussian,
)


def signature(function):
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in ("self", "cls") and not name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def opening(thing):
    """The paragraphs of a docstring, up to the first that ends a sentence."""
    paragraphs = (inspect.getdoc(thing) or "").split("\n\n")
    last = next((i for i, text in enumerate(paragraphs) if text.endswith(".")), 0)
    return paragraphs[: last + 1]


def summary(thing):
    """The opening on one line, for a table."""
    lines = [f"`{text.strip()}`" if text.startswith("    ") else text for text in opening(thing)]
    return " ".join(" ".join(lines).split()).replace("|", "\\|")


def fields_of(kind):
    """The public fields of a result, with what its docstring says of them."""
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = getattr(kind, "_fields", getattr(kind, "__members__", ()))
    names = [f"`{name}`" for name in names if not name.startswith("_")]
    block = inspect.getdoc(kind).partition("Attributes:\n")[2].split("\n\n")[0]
    items = [item.split(":", 1) for item in re.split(r"^ {4}(?=\w)", block, flags=re.M)[1:]]
    notes = [f"- `{name}`: {' '.join(text.split())}" for name, text in items]
    return [f"Fields: {', '.join(names)}.", "", *notes, *[""] * bool(notes)] if names else []


def members(kind):
    """The public methods and properties that the package defines for a class."""
    owners = [base for base in kind.__mro__ if base.__module__.startswith("tagg_jax.")]
    for name in sorted({name for base in owners for name in vars(base)} - set(HOOKS)):
        member = inspect.getattr_static(kind, name)
        member = getattr(member, "__func__", getattr(member, "method", member))
        if name.startswith("_"):
            continue
        if isinstance(member, property):
            yield f"| `{name}` | {summary(member)} |"
        elif inspect.isfunction(member):
            yield f"| `{name}{signature(member)}` | {summary(getattr(kind, name))} |"


def entry(name, thing):
    lines, text = [f"### {name}", ""], ["\n\n".join(opening(thing)), ""]
    if not inspect.isclass(thing):
        return "\n".join([*lines, f"`{name}{signature(thing)}`", "", *text])
    if not issubclass(thing, BUILT_BY_USERS):
        lines += text + fields_of(thing)
    elif inspect.isabstract(thing):
        lines += text
    else:
        lines += [f"`{name}{signature(thing.__init__)}`", "", *text]
    constraint = issubclass(thing, tg.AbstractConstraint) and thing is not tg.AbstractConstraint
    if not constraint and (rows := list(members(thing))):
        lines += ["| Member | |", "|---|---|", *rows, ""]
    return "\n".join(lines)


def page():
    public = {name: getattr(tg, name) for name in tg.__all__}
    public |= {f"filters.{name}": getattr(tg.filters, name) for name in tg.filters.__all__}
    public = {name: thing for name, thing in public.items() if not inspect.ismodule(thing)}
    parts = [INTRODUCTION]
    for title, folders in SECTIONS.items():
        parts.append(f"## {title}\n")
        parts += [entry(n, t) for n, t in public.items() if t.__module__.split(".")[1] in folders]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), encoding="utf-8")
