"""A Griffe extension that gives every public argument a description, or fails the build.

An argument that means the same everywhere is described once, in `docs/reference.md`. A docstring
describes its own, and may describe several on one line, as in `p, q: The orders.`
"""

import re
from pathlib import Path

import griffe
import yaml
from mkdocs.plugins import get_plugin_logger

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "reference.md").read_text("utf-8")
SHARED = {
    name: re.sub(r"\]\((?=[\w-]+\.md)", "](../", meaning)
    for names, meaning in re.findall(r"^\| (`.*?`) \| (.*) \|$", MANUAL, re.M)
    for name in re.findall(r"\w+", names)
}
HANDLER = yaml.safe_load((ROOT / "mkdocs.yml").read_text("utf-8"))["plugins"][-1]["mkdocstrings"]
HIDDEN = re.compile("|".join(f[1:] for f in HANDLER["handlers"]["python"]["options"]["filters"]))
ARGS = re.compile(r"^Args:\n((?: {4}.*\n?)+)", re.M)

log = get_plugin_logger(__name__)


def described(text):
    """The descriptions in the `Args` section of a docstring, by name."""
    section = ARGS.search(text)
    items = re.split(r"^ {4}(?=\S)", section[1], flags=re.M)[1:] if section else []
    pairs = (item.split(":", 1) for item in items)
    return {n: " ".join(text.split()) for names, text in pairs for n in re.findall(r"\w+", names)}


class Arguments(griffe.Extension):
    def on_package(self, *, pkg, **_):
        self.package, self.done = pkg, set()
        for module in (pkg, pkg["filters"]):
            for name, alias in module.members.items():
                if alias.is_alias and not name.startswith("_"):
                    self.document(alias.final_target)

    def document(self, thing):
        if thing.is_function:
            self.complete(thing, thing)
        elif thing.is_class:
            built = "__init__" in thing.members and "dataclass" not in thing.labels
            if built and not any(base.name == "Result" for base in thing.mro()):
                self.complete(thing, thing["__init__"])
            elif "__init__" in thing.members:
                del thing.members["__init__"]  # Users get results, and do not build them.
            for name, member in thing.all_members.items():
                member = member.final_target if member.is_alias else member
                if member.is_function and not HIDDEN.search(name):
                    self.complete(member, member)

    def complete(self, owner, function):
        """Rewrite the owner's `Args` with an entry for each of the function's arguments."""
        if owner.path in self.done:
            return
        self.done.add(owner.path)
        bases = owner.parent.mro() if owner.parent.is_class else []
        sources = [owner, *(base[owner.name] for base in bases if owner.name in base.members)]
        texts = [one.docstring.value + "\n" for one in sources if one.docstring]
        if not texts:
            return log.warning(f"{owner.path} has no docstring")
        # A method that is described as another class's method of its name has the same arguments.
        models = re.findall(rf"`(\w+\.{owner.name})`", texts[0])
        texts += [self.package[name].docstring.value + "\n" for name in models]
        known = dict(SHARED)
        for text in reversed(texts):
            known |= described(text)
        lines = []
        for parameter in function.parameters:
            if parameter.name in ("self", "cls") or parameter.name.startswith("_"):
                continue
            if parameter.name not in known:
                log.warning(f"{owner.path} does not describe {parameter.name}")
                continue
            stars = {"variadic positional": "*", "variadic keyword": "**"}
            name = stars.get(parameter.kind.value, "") + parameter.name
            lines.append(f"    {name}: {known[parameter.name]}")
        section = "\n".join(["", "", "Args:", *lines]) if lines else ""
        text = ARGS.sub("", texts[0]).rstrip() + section
        owner.docstring = griffe.Docstring(text, parent=owner)
