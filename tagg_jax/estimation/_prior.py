"""A caller's prior, known by what it computes, with the arrays that it closes over as data."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import core
from jaxtyping import Array, ArrayLike, Float, Shaped

from .._arrays import host_array
from .._trees import flatten, is_traced, unflatten
from ..batch._digest import digest, is_key
from ..batch._map import map_rows
from ..models._objective import Params, Scalar
from ..models._user_code import trace

PriorLike: TypeAlias = Callable[[Any], ArrayLike] | None
"""The log density of one series' parameters in natural units, written with `jax.numpy`."""


class _TracedPrior:
    """A traced prior without its arrays. Two are equal if they compute the same from those."""

    def __init__(self, function: Callable[[Params], ArrayLike], zeros: Params) -> None:
        def of_entries(flat: Float[Array, " entries"]) -> Scalar:
            value = function(jax.tree.map(jnp.asarray, unflatten(zeros, flat)))
            if not isinstance(value, jax.Array | np.ndarray | numbers.Real):
                raise TypeError(f"prior must return a log density; got {type(value).__name__}")
            if np.size(value) != 1:
                raise ValueError(
                    f"prior must return one number, but it has shape {np.shape(value)}; "
                    "add up the log densities of the entries"
                )
            return jnp.asarray(value, float).reshape(())

        try:
            closed = trace(of_entries, flatten(zeros))[0]
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "prior must be written with jax.numpy and jax.scipy, and without `if` on the "
                "parameters; bounds= sets limits"
            ) from error
        self._function, self._zeros, self._jaxpr = function, zeros, closed.jaxpr
        traced = [is_traced(a) for a in closed.consts]
        # They are copied, since the caller may go on to change an array in place.
        self.constants: list[Array] = [
            a if unknown or is_key(a) else host_array(np.array(a))
            for a, unknown in zip(closed.consts, traced, strict=True)
        ]
        self.reads_traced = any(traced)
        self.digest = trace(self, self.constants, flatten(zeros))[2]

    def __call__(self, constants: list[Shaped[Array, "..."]], flat: Array) -> Scalar:
        return core.eval_jaxpr(self._jaxpr, constants, flat)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _TracedPrior) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[type, tuple]:
        return _TracedPrior, (self._function, self._zeros)


class LogDensity(eqx.Module):
    """A prior as an argument of a compiled program, which new arrays do not compile again."""

    program: _TracedPrior = eqx.field(static=True)
    constants: list[Shaped[Array, "..."]]

    def __call__(self, flat: Float[Array, " entries"]) -> Scalar:
        return self.program(self.constants, flat)


def _value(density: LogDensity, flat: Float[Array, " entries"]) -> Scalar:
    return density(flat)


def _with_derivatives(density: LogDensity, flat: Float[Array, " entries"]) -> tuple[Array, Array]:
    return jax.grad(density)(flat), -jax.hessian(density)(flat)


class Prior:
    """A log density, with the values that its function read when the fit was made."""

    def __init__(self, function: Callable[[Params], ArrayLike], template: Params) -> None:
        self.function, self._shapes = function, jax.tree.map(np.shape, template)
        self.name: str = getattr(function, "__name__", type(function).__name__)
        program = _TracedPrior(function, jax.tree.map(lambda a: np.zeros(np.shape(a)), template))
        self.density = LogDensity(program, program.constants)

    @functools.cached_property
    def digest(self) -> str:
        """Of what it computes. Its arrays must be known."""
        return digest(self.density.program.digest, self.density.constants)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Prior({self.name})"

    def __call__(self, params: Params) -> Scalar:
        if not self.suits(params):
            raise TypeError(
                f"the prior {self.name} belongs to a fit whose parameters have other shapes, so "
                "this fit cannot be made with it"
            )
        return self.density(jnp.asarray(flatten(params)))

    def suits(self, params: Params) -> bool:
        """Whether it was traced for parameters of these shapes."""
        return jax.tree.map(np.shape, params) == self._shapes

    def at(self, flat: Float[Array, "*batch entries"]) -> Float[Array, "*batch"]:
        """Its value at the flat parameters of one series, or of each of a batch."""
        rows = flat.reshape(-1, flat.shape[-1])
        return map_rows(_value, rows, shared=(self.density,)).reshape(flat.shape[:-1])

    def derivatives(
        self, rows: Float[np.ndarray, "series entries"]
    ) -> tuple[Float[Array, "series entries"], Float[Array, "series entries entries"]]:
        """Its gradient, and minus its Hessian."""
        return map_rows(_with_derivatives, rows, shared=(self.density,))


def as_prior(prior: PriorLike, template: Params) -> Prior | None:
    """A caller's prior, checked, for parameters shaped like `template`."""
    if prior is None or (isinstance(prior, Prior) and prior.suits(template)):
        return prior
    if not callable(prior):
        raise TypeError(
            "prior must be a function from the parameters to their log density; "
            f"got {type(prior).__name__}"
        )
    return Prior(prior, template)
