"""A caller's optax transformation, in the form that the search runs and compiles for."""

import collections
import threading
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import optax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._typing import Optimizer
from ..batch._digest import Digest
from ._bfgs import Transformation

_KEPT = 64
"""So many optimisers are remembered, which bounds the memory of a long sweep of settings."""

_known: collections.OrderedDict[Hashable, Transformation] = collections.OrderedDict()
_lock = threading.Lock()


def _with_slow_weights(inner: optax.GradientTransformation) -> Transformation:
    """`optax.lookahead` on plain parameters. They are its fast weights; the slow ones are state."""

    def init(params: Array) -> tuple[Array, optax.OptState]:
        return params, inner.init(optax.LookaheadParams.init_synced(params))

    def update(
        updates: Array, state: tuple[Array, optax.OptState], params: Array, **_: Any
    ) -> tuple[Array, tuple[Array, optax.OptState]]:
        slow, own = state
        moves: Any
        moves, own = inner.update(updates, own, optax.LookaheadParams(params, slow))
        return moves.fast, (slow + moves.slow, own)

    return Transformation(init, update)


def first_step(method: Transformation, size: int) -> ClosedJaxpr:
    """The program of the optimiser's first step, with everything that the search passes."""

    def step(point: Array, gradient: Array, value: Array) -> tuple[Array, optax.OptState]:
        extra = {"value": value, "grad": gradient, "value_fn": lambda x: x @ x}
        return method.update(gradient, method.init(point), point, **extra)

    return jax.make_jaxpr(step)(np.ones(size), np.ones(size), np.ones(()))


def _first_seen(name: Hashable, method: Transformation) -> Transformation:
    with _lock:
        found = _known.setdefault(name, method)
        _known.move_to_end(name)
        if len(_known) > _KEPT:
            _known.popitem(last=False)
    return found


def usable(optimizer: Optimizer, size: int) -> Transformation:
    """An optimiser for about `size` coordinates: the first one seen that computes the same.

    Each call of `optax.adam(0.01)` makes new functions, which JAX would compile anew.
    """
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be like optax.adam(0.01) or optax.lbfgs(); got {optimizer!r}"
        )
    size = max(size, 1)
    plain = Transformation(*optax.with_extra_args_support(optimizer))
    for candidate in (plain, _with_slow_weights(optimizer)):
        try:
            digest = Digest().add(first_step(candidate, size))
        except Exception:
            continue
        return _first_seen(str(digest) if digest.complete else optimizer, candidate)
    # It may be made for the true number of coordinates, so only the search can refuse it.
    return _first_seen(optimizer, plain)
