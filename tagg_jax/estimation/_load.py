"""`load`: reading the format of `_storage.py`."""

import dataclasses
import json
import sys
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._precision import require_x64
from .._trees import replace
from .._typing import PathLike
from ..batch._batch import Ragged
from ._fit import Fit
from ._functions import AbsentFunction, with_functions, with_prior
from ._storage import FORMAT, VERSION


def _own_classes(base: type = eqx.Module) -> Iterator[type]:
    for kind in base.__subclasses__():
        if kind.__module__.startswith("tagg_jax."):
            yield kind
        yield from _own_classes(kind)


class _UnknownClassError(TypeError):
    """The file is sound, but needs a class of the user's."""


class _Reader:
    """Turns JSON back into a tree. It builds known classes only, and imports nothing by name."""

    def __init__(self, vectors: dict[str, np.ndarray], types: Sequence[type]) -> None:
        package = sys.modules["tagg_jax"]
        for name in package.__all__:
            if name[0].isupper():
                getattr(package, name)  # Classes load on first use.
        self.vectors = vectors
        classes = (*_own_classes(), *(kind for kind in types if isinstance(kind, type)))
        self.classes = {kind.__name__: kind for kind in classes}

    def instance(self, name: str, fields: dict[str, Any]) -> Any:
        if name not in self.classes:
            raise _UnknownClassError(f"the fit uses the class {name}; pass it to load in types=")
        kind = self.classes[name]
        if not dataclasses.is_dataclass(kind):
            return kind(**fields)
        made = object.__new__(kind)
        for field in dataclasses.fields(kind):
            absent = field.name not in fields and field.default is not dataclasses.MISSING
            object.__setattr__(made, field.name, field.default if absent else fields[field.name])
        return made

    def node(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match node["kind"]:
            case "array":
                size = int(np.prod(node["shape"]))
                flat = self.vectors[node["dtype"]][node["at"] : node["at"] + size]
                return flat.reshape(node["shape"])
            case "repeated":
                row = self.node(node["row"])
                return np.broadcast_to(row, (node["times"], *row.shape))
            case "dates":
                from ..data._stored import read_dates

                return read_dates(node, self.node)
            case "function":
                return AbsentFunction(node["name"])
            case "object":
                fields = {name: self.node(value) for name, value in node["fields"].items()}
                return self.instance(node["class"], fields)
            case kind:
                build = {"ragged": Ragged, "dict": dict, "tuple": tuple, "list": list}[kind]
                return build([self.node(item) for item in node["items"]])


def load(path: PathLike, *, types: Sequence[Any] = ()) -> Any:
    """Read what the `save` of a `Fit`, `AutoARIMA` or `SeasonalModels` wrote. No code is run.

    Args:
        path: The saved file.
        types: Your own classes that the fit holds, such as a model and its parameters. For a
            `StateSpace`, the model or its functions; without them only the estimates can be read.
            For a fit with a prior, that function, which only refits such as the bootstrap need.
    """
    require_x64()
    unreadable = f"{path} is not a saved fit, or it is damaged"
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                # NumPy reads only as far as a member's header says, short of its checksum.
                if member := archive.zip.testzip():  # type: ignore[union-attr]
                    raise zipfile.BadZipFile(f"bad checksum of {member}")
                vectors = dict(archive)
            header = json.loads(vectors.pop("header").tobytes())
            found = header["format"], int(header["version"])
        except MemoryError:
            raise
        except Exception as error:  # Damage can select any decompressor, each with its own errors.
            raise ValueError(f"{unreadable} ({error})") from error
    if found[0] != FORMAT:
        raise ValueError(f"{unreadable} (its format is {found[0]!r})")
    if found[1] > VERSION:
        raise ValueError(
            f"{path} has format version {found[1]}, but this release reads up to {VERSION}; "
            "upgrade tagg_jax"
        )
    try:
        fit = _Reader(vectors, types).node(header["fit"])
    except _UnknownClassError as error:
        raise TypeError(str(error)) from None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{unreadable} ({error!r})") from error
    if getattr(type(fit), "storable", False):
        return fit
    if not isinstance(fit, Fit):
        raise ValueError(unreadable)
    if fit.rival is None:  # It was saved before fits had rivals.
        blank = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), (fit.params, fit.loglik))
        fit = replace(fit, rival=blank[0], rival_loglik=blank[1])
    return with_prior(with_functions(fit, types), types)
