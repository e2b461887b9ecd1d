"""Write reference.md from the signatures and docstrings of the public names."""

import dataclasses
import inspect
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
    "Models": ("models",),
    "Fitting and runs": ("fitting", "runs"),
    "Analyses": ("analysis",),
    "Filters": ("filters",),
    "Warnings": ("_warnings",),
}
HOOKS = """
    ranks at_bound check_params default_starts describe describe_defect entry_labels given
    has_terms in_logs
    objective observation_index overlap padded plan prepare prepare_one regressor_name regressors
    response sizes span template unlabelled used windows with_response workload
""".split()  # noqa: SIM905


def signature(function):
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in ("self", "cls") and not name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def summary(thing):
    return " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split()).replace("|", "\\|")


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
    if not inspect.isclass(thing):
        return f"### {name}\n\n`{name}{signature(thing)}`\n\n{summary(thing)}\n"
    lines = [f"### {name}", ""]
    if issubclass(thing, tg.AbstractModel | tg.AbstractData | tg.AbstractConstraint | tg.Driver):
        if not inspect.isabstract(thing):
            lines += [f"`{name}{signature(thing.__init__)}`", ""]
        fields = []
    elif dataclasses.is_dataclass(thing):
        fields = [field.name for field in dataclasses.fields(thing)]
    else:
        fields = getattr(thing, "_fields", getattr(thing, "__members__", ()))
    lines += [summary(thing), ""]
    if public := [f"`{field}`" for field in fields if not field.startswith("_")]:
        lines += [f"Fields: {', '.join(public)}.", ""]
    constraint = issubclass(thing, tg.AbstractConstraint) and thing is not tg.AbstractConstraint
    if not constraint and (rows := list(members(thing))):
        lines += ["| Member | |", "|---|---|", *rows, ""]
    return "\n".join(lines)


def page():
    public = {name: getattr(tg, name) for name in tg.__all__ if name != "filters"}
    public |= {f"filters.{name}": getattr(tg.filters, name) for name in tg.filters.__all__}
    parts = [INTRODUCTION]
    for title, folders in SECTIONS.items():
        parts.append(f"## {title}\n")
        parts += [entry(n, t) for n, t in public.items() if t.__module__.split(".")[1] in folders]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), encoding="utf-8")
