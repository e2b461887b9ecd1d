"""How much a traced program computes, which decides how it is compiled and mapped."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax.core import AbstractValue
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array

_TURNS = 20
"""The turns that a `while` loop is assumed to take."""

_measured: WeakKeyDictionary[Jaxpr, "Cost"] = WeakKeyDictionary()


class Cost(NamedTuple):
    """A rough account of one call."""

    work: int
    """The numbers that it computes in all."""
    largest: int
    """The size of its largest array."""
    outputs: int
    """The numbers that it returns."""
    operations: int
    """The length of its code, which the time to compile it follows."""
    serial: bool
    """Whether it uses XLA's generator (`rbg`), which under `vmap` reads the first key alone."""
    searches: bool
    """Whether it holds a search, which takes the rows of a `vmap` and tiles them itself."""


def is_key(leaf: Any) -> bool:
    """Whether `leaf` is an array of random keys, or has the dtype of one."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_rbg(value: Array | AbstractValue | jax.ShapeDtypeStruct) -> bool:
    """Whether `value` is a key of XLA's generator."""
    return is_key(value) and "rbg" in str(getattr(value, "dtype", ""))


def inner_jaxprs(params: dict[str, Any]) -> Iterator[Jaxpr | ClosedJaxpr]:
    """The jaxprs among the parameters of an equation."""
    for value in params.values():
        for item in value if isinstance(value, tuple | list) else (value,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def _sizes(variables: Iterable[Var | Literal]) -> list[int]:
    return [math.prod(getattr(v.aval, "shape", ())) for v in variables]


def open_jaxpr(program: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """The equations of a jaxpr, without any constants that it closes over."""
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def cost_of(program: Jaxpr | ClosedJaxpr) -> Cost:
    """Count over the equations, and over the turns of their loops."""
    jaxpr = open_jaxpr(program)
    if jaxpr in _measured:
        return _measured[jaxpr]
    work, largest, operations, serial, searches = 0, 1, 0, False, False
    for equation in jaxpr.eqns:
        name, sizes = equation.primitive.name, _sizes(equation.outvars)
        inner = [cost_of(one) for one in inner_jaxprs(equation.params)]
        turns = _TURNS if name == "while" else equation.params.get("length", 1)
        work += turns * sum(one.work for one in inner) if inner else sum(sizes)
        operations += sum(one.operations for one in inner) or 1
        tiled = name == "custom_vmap_call" and any(one.work for one in inner)
        largest = max(largest, *sizes, *(one.largest for one in inner if not tiled), 1)
        searches |= tiled or any(one.searches for one in inner)
        serial |= name == "rng_bit_generator" or any(one.serial for one in inner)
        serial |= name.startswith("random_") and any(is_rbg(v.aval) for v in equation.invars)
    outputs = sum(_sizes(jaxpr.outvars))
    _measured[jaxpr] = Cost(work, largest, outputs, operations, serial, searches)
    return _measured[jaxpr]
