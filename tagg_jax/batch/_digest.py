"""Digests of data and of traced programs, which are the same in every process.

A function is judged by what it computes, that is by its jaxpr and the arrays that it closes over.
So renaming it changes nothing, and a change in any value or function that it uses is seen.
Checkpoints store digests of plain values, so the way that those are hashed must not change.
"""

import dataclasses
import hashlib
import re
import types
from collections.abc import Iterable
from typing import Any, Self
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from .._cost import inner_jaxprs, is_key as is_key, open_jaxpr
from .._release import is_packaged

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_BLOCK = 1 << 20
"""Entries hashed at a time, so that a broadcast array is never spread out in memory."""

_SCALARS = int | float | complex | str | None
_LABELS = ("name", "debug_info")
"""Parameters of an equation that change no number."""

_PRINTING = ("debug_callback", "debug_print")

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
"""Primitives whose jaxpr says what they compute. Their other parameters are Python rules."""

_known: WeakKeyDictionary[Jaxpr, str] = WeakKeyDictionary()
"""The digests of live jaxprs that hold no callback. JAX reuses those of jitted functions."""


class Digest:
    """A running hash of values."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self.complete = True
        """False once a value held a Python object or function, if only one that prints."""
        self.opaque = False
        """True once it held one that can change a result unseen."""

    def __str__(self) -> str:
        return self._hash.hexdigest()[:32]

    def _text(self, text: str) -> None:
        self._hash.update(f"{len(text)}:{text}".encode())

    def _array(self, array: np.ndarray) -> None:
        self._text(f"{array.dtype}{array.shape}")
        array = np.atleast_1d(array)
        rows = max(_BLOCK * len(array) // max(array.size, 1), 1)
        for first in range(0, len(array), rows):
            self._hash.update(array[first : first + rows].tobytes())

    def add_operations(self, jaxpr: Jaxpr) -> Self:
        """Take in what a jaxpr does, but not the constants, which jax 0.12 attaches to it."""
        numbers: dict[Var, int] = {}

        def variables(atoms: Iterable[Var | Literal]) -> None:
            for atom in atoms:
                if isinstance(atom, Literal):
                    self._array(np.asarray(atom.val))
                else:
                    self._text(f"{numbers.setdefault(atom, len(numbers))}{atom.aval}")

        variables((*jaxpr.constvars, *jaxpr.invars))
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            if name in _PRINTING:
                self.complete = False
                continue
            if name.endswith("callback"):
                self.complete, self.opaque = False, True
            self._text(name)
            if name.startswith("random_"):
                # An equation keeps this setting from its tracing, outside its parameters.
                with equation.ctx.manager:
                    self._text(str(jax.threefry_partitionable.value))
            variables((*equation.invars, *equation.outvars))
            if name in _WITH_RULES:
                self.add(list(inner_jaxprs(params)))
            else:
                self.add({key: value for key, value in params.items() if key not in _LABELS})
        variables(jaxpr.outvars)
        return self

    def _program(self, program: Jaxpr | ClosedJaxpr) -> None:
        jaxpr = open_jaxpr(program)
        if jaxpr not in _known:
            inner = Digest().add_operations(jaxpr)
            self.complete &= inner.complete
            self.opaque |= inner.opaque
            if not inner.complete:
                self.add(str(inner), list(getattr(program, "consts", ())))
                return
            _known[jaxpr] = str(inner)
        self.add(_known[jaxpr], list(getattr(program, "consts", ())))

    def _function(self, function: types.FunctionType) -> None:
        """A callback: its code, and the numbers that it reads from outside."""
        code, self.complete, self.opaque = function.__code__, False, True
        self._hash.update(code.co_code)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        named = [function.__globals__.get(name) for name in code.co_names]
        read = (*code.co_consts, *(function.__defaults__ or ()), *cells, *named)
        numbers = int | float | str | np.generic | np.ndarray | jax.Array
        self.add(code.co_names, [value for value in read if isinstance(value, numbers)])

    def fields(self, value: Any) -> dict[str, Any]:
        """What counts of a dataclass."""
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}

    def add(self, *values: Any) -> Self:
        """Take in arrays, jaxprs, scalars, and containers and dataclasses of them."""
        for value in values:
            if isinstance(value, Jaxpr | ClosedJaxpr):
                self._program(value)
            elif isinstance(value, jax.Array) and is_key(value):
                self.add(str(value.dtype), jax.random.key_data(value))
            elif isinstance(value, np.ndarray | np.generic | jax.Array):
                self._array(np.asarray(value))
            elif type(value).__name__ == "PRNGImpl":
                self._text(value.name)
            elif isinstance(value, tuple | list):
                self._text(f"{len(value)} items")
                self.add(*value)
            elif isinstance(value, dict):
                self.add(sorted(value.items(), key=lambda item: str(item[0])))
            elif dataclasses.is_dataclass(value) and not isinstance(value, type):
                self.add(type(value).__name__, self.fields(value))
            elif isinstance(value, types.FunctionType):
                self._function(value)
            elif hasattr(value, "__array__") and not isinstance(value, type):
                self._array(np.asarray(value))
            else:
                text, addresses = _ADDRESS.subn("", repr(value))
                self.complete &= not addresses
                self.opaque |= addresses > 0
                self._text(text)
        return self


class PlainDigest(Digest):
    """A hash of arrays, scalars and their containers that every release finds alike.

    Functions and other objects are left to the digest of the program that uses them. A field at its
    default is left out, so that a class can gain one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.packaged = True
        """False once a value held a class or a function of the user's."""

    def fields(self, value: Any) -> dict[str, Any]:
        self.packaged &= is_packaged(type(value))
        defaults = {field.name: field.default for field in dataclasses.fields(value)}
        return {
            name: item
            for name, item in super().fields(value).items()
            if item is not None and not (isinstance(item, _SCALARS) and item == defaults[name])
        }

    def add(self, *values: Any) -> Self:
        for value in values:
            if isinstance(value, np.generic):
                value = value.item()
            record = dataclasses.is_dataclass(value) and not isinstance(value, type)
            if record or isinstance(value, _SCALARS | np.ndarray | jax.Array | tuple | list | dict):
                super().add(value)
            else:
                self.packaged = False
                self._text("object")
        return self


def plain_digest(*values: Any) -> str:
    """A short hash of the plain parts of `values`."""
    return str(PlainDigest().add(*values))


def digest(*values: Any) -> str:
    """A short hash of `values`."""
    return str(Digest().add(*values))
