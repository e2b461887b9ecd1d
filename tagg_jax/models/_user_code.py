"""Which of a model's methods are its user's, and what they compute at present.

A compiled program holds the values that its code read while it was traced. A global or a variable
of a closure may have changed since, so a user's code is traced again and known by the result.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from .._release import is_packaged
from .._trees import is_traced
from ..batch._digest import digest

LIKELIHOOD = ("loglik", "loglik_terms")


def depth(kind: type, *names: str) -> int:
    """How far up its bases a class finds the first of some methods."""
    return next(i for i, base in enumerate(kind.__mro__) if not vars(base).keys().isdisjoint(names))


def is_users(kind: type, *names: str) -> bool:
    """Whether a class of the user's defines any of these methods for `kind`."""
    return not is_packaged(kind.__mro__[depth(kind, *names)])


def trace(
    function: Callable[..., Any], *args: Any
) -> tuple[ClosedJaxpr, PyTree[jax.ShapeDtypeStruct], str]:
    """The jaxpr of a function of the arrays in `args`, the shapes of its result, and a digest."""
    arrays, static = eqx.partition(args, eqx.is_array)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype), arrays)
    # JAX remembers the trace of a function that it has seen, so this is a new one each time.
    fresh = jax.make_jaxpr(lambda own: function(*eqx.combine(own, static)), return_shape=True)
    program, result = fresh(shapes)
    known = [None if is_traced(value) else value for value in program.consts]
    whole = all(value is not None for value in known)
    return program, result, digest(program if whole else str(program.jaxpr), known)
