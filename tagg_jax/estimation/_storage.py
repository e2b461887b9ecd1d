"""Saved fits: a NumPy `.npz` archive of arrays and one JSON header, with no pickle.

The header holds `format`, `version` and `fit`, a tree whose nodes are JSON scalars or objects
with a `kind`. Classes are stored by bare name and field names, so those are part of the format and
their modules are not: a field that is added needs a default, and one that is renamed needs a new
version and a migration.
"""

import dataclasses
import json
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.stages import Wrapped

from .._files import atomic_write
from .._release import is_packaged
from .._trees import require_known
from .._typing import PathLike
from ..batch._batch import Ragged
from ..data._dates import Dates
from ._functions import AbsentFunction
from ._prior import Prior

FORMAT, VERSION = "tagg_jax.fit", 1


class _Writer:
    """Turns a tree into JSON. Its arrays go end to end, in one vector for each dtype."""

    def __init__(self) -> None:
        self.pieces: dict[str, list[np.ndarray]] = {}
        self.filled: dict[str, int] = {}

    def array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind not in "biufc":
            raise TypeError(f"an array of dtype {array.dtype} cannot be saved")
        if array.ndim and len(array) > 1 and array.strides[0] == 0:
            return {
                "kind": "repeated",
                "times": len(array),
                "row": self.array(np.asarray(array[0])),
            }
        name = array.dtype.name
        at = self.filled.get(name, 0)
        self.pieces.setdefault(name, []).append(array.ravel())
        self.filled[name] = at + array.size
        return {"kind": "array", "dtype": name, "at": at, "shape": array.shape}

    def node(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, str):
            return self.array(np.asarray(value))
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Dates):
            from ..data._stored import dates_node

            return dates_node(value, self.node)
        if isinstance(value, Prior):
            own = isinstance(value.function, eqx.Module) and is_packaged(type(value.function))
            return self.node(value.function) if own else value.name
        if isinstance(value, Ragged):
            return {"kind": "ragged", "items": [self.node(one) for one in value.series]}
        if isinstance(value, FunctionType | MethodType | partial | Wrapped | AbsentFunction):
            return {"kind": "function", "name": getattr(value, "__name__", type(value).__name__)}
        if names := _field_names(type(value)):
            fields = {name: self.node(getattr(value, name)) for name in names}
            return {"kind": "object", "class": type(value).__name__, "fields": fields}
        if isinstance(value, eqx.Module):
            return {"kind": "object", "class": type(value).__name__, "fields": {}}
        if isinstance(value, dict):
            return {"kind": "dict", "items": [self.node(pair) for pair in value.items()]}
        if isinstance(value, tuple | list):
            kind = "tuple" if isinstance(value, tuple) else "list"
            return {"kind": kind, "items": [self.node(item) for item in value]}
        if type(value).__module__.startswith(("pandas", "datetime")):
            return str(value)
        raise TypeError(f"a {type(value).__name__} cannot be saved; only numbers, text and arrays")


def _field_names(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def save(fit: eqx.Module, path: PathLike) -> None:
    """Write `fit` to exactly `path`, atomically."""
    require_known(
        fit, because="a fit cannot be saved under jit, grad or vmap; return it and save it then"
    )
    writer = _Writer()
    header = json.dumps({"format": FORMAT, "version": VERSION, "fit": writer.node(fit)})
    vectors: dict[str, Any] = {name: np.concatenate(parts) for name, parts in writer.pieces.items()}
    with atomic_write(path) as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **vectors)
