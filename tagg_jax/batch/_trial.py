"""A user's function of a random key, traced once and compiled for many replications."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import core
from jax.extend.core import Jaxpr
from jaxtyping import Array

from .._compile import compiled
from .._cost import cost_of, is_key, is_rbg
from .._trees import is_traced
from ..data._checks import check_integer
from ._digest import Digest, digest
from ._identity import Digests, Leaves, Positions, ProgramDigest
from ._memory import within_memory
from ._tiles import filled, live_tiles, map_tiles

T = TypeVar("T")

Chunked: TypeAlias = Callable[..., list[Array]]
"""A program that computes the leaves of a chunk of replications."""

_KEPT_PROGRAMS = 16
"""Enough for the trials of one study to stay compiled, and a bound on what a long session holds."""

_programs: OrderedDict[tuple[str, int, int], Chunked] = OrderedDict()
_lock = threading.Lock()


def check_seed(seed: int) -> int:
    """Return `seed` as an integer that `jax.random.key` takes."""
    seed = check_integer("seed", seed, -(1 << 63))
    if seed >> 63 > 0:
        raise ValueError(f"seed must be below 2**63; got {seed}")
    return seed


def replication_key(seed: Array, series: Array, replication: Array) -> Array:
    """The key of one replication of one series. The series of a batch get independent draws."""
    # Under `vmap` the draws of the `rbg` generator would depend on the width of a tile.
    root = jax.random.key(seed, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(root, series), replication)


def _replicate(jaxpr: Jaxpr, size: int, tile: int, searches: bool) -> Chunked:
    """The program that fills a chunk. It computes only the tiles with the first `count` rows."""

    def chunk(constants: list[Array], root: Array, numbers: Array, count: Array) -> list[Array]:
        def one(number: Array) -> list[Array]:
            key = jax.random.fold_in(jax.random.wrap_key_data(root), number)
            found = core.eval_jaxpr(jaxpr, constants, key)
            return [jax.random.key_data(a) if is_key(a) else jnp.asarray(a) for a in found]

        return live_tiles(lambda at: map_tiles(one, tile, numbers[at]), tile, size, count)

    return compiled(chunk, quick=False, wide_vectors=searches)


class Trial(Generic[T]):
    """`function(fold_in(key(seed), i))` for any range of `i`.

    The function is traced anew for every run, so it sees the present values of whatever it reads.
    Runs that trace to the same operations share one compiled program.
    """

    def __init__(
        self, function: Callable[[Array], T], seed: int, root: np.ndarray | None = None
    ) -> None:
        self.function, self.seed = function, seed
        # A new wrapper escapes JAX's cache, which knows a function by its identity alone.
        tracing = jax.make_jaxpr(lambda key: function(key), return_shape=True)
        key = jax.eval_shape(lambda: jax.random.key(0))
        traced, self.shapes = tracing(key)
        # A worker gets the client's key, since a setting of JAX can shift every seed.
        root_data = jax.random.key_data(jax.random.key(seed)) if root is None else root
        if is_traced(traced.consts, root_data):
            raise TypeError(
                "a Monte Carlo run cannot be under jit, grad or vmap; use jax.vmap there"
            )
        self.root = np.asarray(root_data)
        self.jaxpr, self.constants = traced.jaxpr, jax.device_get(list(traced.consts))
        self.cost = cost_of(self.jaxpr)
        self._serial = self.cost.serial or is_rbg(key)
        self._operations = Digest().add_operations(self.jaxpr)
        self._own: OrderedDict[tuple[str, int, int], Chunked] = OrderedDict()

    def __reduce__(self) -> tuple:
        return Trial, (self.function, self.seed, self.root)

    def inputs(self) -> Digests:
        """The seed, and the generator that it feeds."""
        stream = jax.random.bits(jax.random.key(0), (2,))
        return {"seed": str(self.seed), "generator": digest(stream)}

    def program(self, name: str) -> ProgramDigest:
        """Under `name`, all that the function does."""
        seen = digest(str(self._operations), self.constants)
        return ProgramDigest({name: seen}, self._operations.opaque)

    def rows(self, numbers: Positions, tile: int) -> list[np.ndarray]:
        """The leaves of these replications. Repeats of the last one, as filler, cost nothing."""
        size, others = len(numbers), np.flatnonzero(numbers != numbers[-1])
        count, tile = others.max(initial=-1) + 2, 1 if self._serial else min(tile, size)
        programs = _programs if self._operations.complete else self._own
        label = (str(self._operations), size, tile)
        with _lock:
            program = programs.pop(label, None) or _replicate(
                self.jaxpr, size, tile, self.cost.searches
            )
            programs[label] = program
            if len(programs) > _KEPT_PROGRAMS:
                programs.popitem(last=False)
        found = within_memory(program, self.constants, self.root, numbers, np.asarray(count))
        index = slice(size) if count == size else filled(0, count, size)
        return [np.asarray(leaf)[index] for leaf in found]

    def drawn(self, numbers: Positions | list[int], tile: int = 1) -> T:
        """These replications, stacked in the structure that the function returns."""
        return self.assemble(self.rows(np.asarray(numbers), tile))

    def assemble(self, leaves: Leaves) -> T:
        """Stacked leaves in the structure that the function returns."""
        shapes, structure = jax.tree.flatten(self.shapes)
        return structure.unflatten(
            jax.random.wrap_key_data(jnp.asarray(leaf), dtype=shape.dtype)
            if is_key(shape)
            else leaf
            for leaf, shape in zip(leaves, shapes, strict=True)
        )
