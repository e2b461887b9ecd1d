"""A user's `system` function, with the values that it read when it was last traced."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import core

from ..._trees import is_traced, replace
from ...statespace._linear_gaussian import LinearGaussian
from .._objective import Params
from .._user_code import trace
from ._structure import call


class Snapshot(functools.partial):
    """Runs the traced program in place of the function, and equals another that computes the same.

    So the programs that are compiled for it stay right when a global or a closure changes.
    """

    digest: str | None = None
    """Of its first trace."""

    live: bool = True
    """Whether `current` follows the function, or keeps these values."""

    def __new__(cls, function: Callable[..., LinearGaussian]) -> Self:
        # `partial` itself would take a partial function apart.
        self = super().__new__(cls, call)
        name = getattr(function, "__name__", type(function).__name__)
        vars(self).update(function=function, __name__=name, _traces={})
        return self

    function: Callable[..., LinearGaussian]
    _traces: dict[Any, Any]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Snapshot):
            return (self.function, self.digest) == (other.function, other.digest)
        return NotImplemented

    def __hash__(self) -> int:
        return hash(self.function)

    def __repr__(self) -> str:
        return repr(self.function)

    def __reduce__(self) -> Any:
        return Snapshot, (self.function,), {"digest": self.digest, "live": self.live}

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state)

    def _traced(self, given: tuple) -> Any:
        """The program for arguments of these shapes; `None` if it closes over a traced value."""
        leaves, tree = jax.tree.flatten(given)
        if (key := (tree, tuple(map(np.shape, leaves)))) not in self._traces:
            zeros = tree.unflatten(map(np.zeros, key[1]))
            program, result, digest = trace(functools.partial(call, self.function), *zeros)
            if result.diffuse is None:
                # A JAX array is traced too, and is known only from a plain call.
                with jax.ensure_compile_time_eval():
                    plain = self.function(*jax.tree.map(jnp.asarray, zeros))
                result = replace(result, diffuse=plain.diffuse)
            self.digest, self._traces[key] = self.digest or f"{digest}{result.diffuse}", None
            if not is_traced(program.consts):
                # The caller may go on to change an array in place.
                kept = [a.copy() if isinstance(a, np.ndarray) else a for a in program.consts]
                self._traces[key] = program.jaxpr, kept, jax.tree.structure(result)
        return self._traces[key]

    def __call__(self, *given: Params) -> LinearGaussian:
        if (found := self._traced(given)) is None:
            return self.function(*given)
        leaves = (jnp.asarray(leaf, float) for leaf in jax.tree.leaves(given))
        return found[2].unflatten(core.eval_jaxpr(*found[:2], *leaves))

    def current(self, template: Callable[[], tuple]) -> "Snapshot":
        """This, or a new one if the function now computes something else of such arguments."""
        if not self.live:
            return self
        first, fresh = next(iter(self._traces), None), Snapshot(self.function)
        fresh._traced(template() if first is None else first[0].unflatten(map(np.zeros, first[1])))
        if self.digest not in (None, fresh.digest):
            return fresh
        self.digest, self._traces = fresh.digest, fresh._traces | self._traces
        return self

    def settled(self) -> "Snapshot":
        """An equal one that keeps its values."""
        copy = Snapshot(self.function)
        vars(copy).update(vars(self), live=False)
        return copy
