"""A user's function of a random key, traced once and compiled for many replications."""

import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import core, lax
from jaxtyping import Array

from .._compile import compiled
from .._trees import is_traced
from ..data._checks import check_integer
from ._checkpoint import Identity
from ._digest import Digest, digest, inner_jaxprs, is_key

_TURNS = 20
"""The turns that a `while` loop is assumed to take."""

_KEPT_PROGRAMS = 16
_programs: OrderedDict[tuple, Callable[..., Any]] = OrderedDict()
_lock = threading.Lock()
_measured: WeakKeyDictionary[Any, tuple[int, int]] = WeakKeyDictionary()


def check_seed(seed: Any) -> int:
    """Return `seed` as an integer that `jax.random.key` takes."""
    seed = check_integer("seed", seed, -(1 << 63))
    if seed >> 63 > 0:
        raise ValueError(f"seed must be below 2**63; got {seed}")
    return seed


def _measure(jaxpr: Any) -> tuple[int, int]:
    """Roughly how many numbers a program computes in all, and the size of its largest array."""
    jaxpr, work, largest = getattr(jaxpr, "jaxpr", jaxpr), 0, 1
    if jaxpr in _measured:
        return _measured[jaxpr]
    for equation in jaxpr.eqns:
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
        inner = [_measure(one) for one in inner_jaxprs(equation.params)]
        turns = _TURNS if equation.primitive.name == "while" else equation.params.get("length", 1)
        work += turns * sum(one[0] for one in inner) if inner else sum(sizes)
        largest = max(largest, *sizes, *(one[1] for one in inner), 1)
    _measured[jaxpr] = work, largest
    return work, largest


def _replicate(jaxpr: Any, size: int, tile: int) -> Callable[..., list[Array]]:
    """The program that fills a chunk. It computes only the tiles that hold wanted rows."""

    def chunk(constants: list[Array], seed: Array, first: Array, stop: Array) -> list[Array]:
        root = jax.random.key(seed)

        def one(number: Array) -> list[Array]:
            found = core.eval_jaxpr(jaxpr, constants, jax.random.fold_in(root, number))
            return [jax.random.key_data(a) if is_key(a) else jnp.asarray(a) for a in found]

        @jax.jit
        def tile_at(row: Array) -> list[Array]:
            if tile == 1:
                return [a[None] for a in one(first + row)]
            return jax.vmap(one)(jnp.minimum(first + row + jnp.arange(tile), stop - 1))

        def fill(i: Array, rows: list[Array]) -> list[Array]:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * tile, axis=0)
            return list(map(put, rows, tile_at(i * tile)))

        if size <= tile:
            return tile_at(0 * first)
        room = -(-size // tile) * tile
        empty = [jnp.zeros((room, *a.shape[1:]), a.dtype) for a in jax.eval_shape(tile_at, first)]
        return lax.fori_loop(0, (stop - first + tile - 1) // tile, fill, empty)

    return compiled(chunk)


class Trial:
    """`function(fold_in(key(seed), i))` for any range of `i`.

    The function is traced anew for every run, so it sees the present values of whatever it reads.
    Runs that trace to the same operations share one compiled program.
    """

    def __init__(self, function: Callable[[Array], Any], seed: int) -> None:
        self.function, self.seed = function, seed
        # A new wrapper escapes JAX's cache, which knows a function by its identity alone.
        tracing = jax.make_jaxpr(lambda key: function(key), return_shape=True)
        traced, self.shapes = tracing(jax.eval_shape(jax.random.key, 0))
        if is_traced(traced.consts):
            raise TypeError(
                "a Monte Carlo run cannot be under jit, grad or vmap; use jax.vmap there"
            )
        self.jaxpr, self.constants = traced.jaxpr, jax.device_get(list(traced.consts))
        self.work, self.largest = _measure(self.jaxpr)
        self.outputs = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.shapes))
        self._operations = Digest().add(self.jaxpr)
        self._own: OrderedDict[tuple, Callable[..., Any]] = OrderedDict()

    def __reduce__(self) -> tuple:
        return Trial, (self.function, self.seed)

    def identity(self, name: str) -> Identity:
        """The seed, the generator that it feeds, and under `name` all that the function does."""
        stream = jax.random.bits(jax.random.key(0), (2,))
        program = digest(str(self._operations), self.constants)
        return {"seed": str(self.seed), "generator": digest(stream), name: program}

    def rows(self, first: int, stop: int, size: int, tile: int) -> list[Array]:
        """The leaves of replications `[first, stop)`, followed by filler up to `size` rows."""
        programs = _programs if self._operations.complete else self._own
        label = (str(self._operations), size, tile)
        with _lock:
            program = programs.pop(label, None) or _replicate(self.jaxpr, size, tile)
            programs[label] = program
            if len(programs) > _KEPT_PROGRAMS:
                programs.popitem(last=False)
        found = program(self.constants, *(np.asarray(n) for n in (self.seed, first, stop)))
        return [np.asarray(leaf)[:size] for leaf in found]  # type: ignore[return-value]

    def assemble(self, leaves: list[Any]) -> Any:
        """Stacked leaves in the structure that the function returns."""
        shapes, structure = jax.tree.flatten(self.shapes)
        return structure.unflatten(
            jax.random.wrap_key_data(leaf, dtype=shape.dtype) if is_key(shape) else leaf
            for leaf, shape in zip(leaves, shapes, strict=True)
        )
