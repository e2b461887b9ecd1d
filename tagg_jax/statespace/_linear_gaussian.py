"""`LinearGaussian`, and the family of processes that a function of parameters makes of it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Either
from .._limits import MAX_GRID, MAX_STATE, check_size
from .._numerics.linalg import matmul
from .._numerics.lyapunov import solve_lyapunov
from .._precision import require_x64
from .._trees import is_traced, unflatten
from .._typing import Numbers
from ._process import AbstractProcess, Coefficients, DenseDynamics

_ON_CIRCLE = 1e-13
"""A root this close to the unit circle counts as on it."""


class LinearGaussian(eqx.Module):
    """A process on the fine clock. With standard normal `e`,

        state[t] = transition @ state[t - 1] + shock @ e[t],    y[t] = mean + loading @ state[t].

    States that are not diffuse start from their stationary distribution.

    Args:
        transition: Shape `(m, m)`.
        shock: Shape `(m, shocks)`; a vector is a single shock.
        loading: Shape `(m,)`, or `(variables, m)`.
        mean: One number, or one for each variable.
        noise: The standard deviation of an error on each observed value, added after
            aggregation. Projections leave it out.
        diffuse: For each state, whether its starting value is unknown, as a trend's is.
    """

    transition: Float[Array, "m m"]
    shock: Float[Array, "m shocks"]
    loading: Float[Array, "*variables m"]
    mean: Float[Array, "*variables"]
    noise: Float[Array, "*variables"]
    diffuse: tuple[bool, ...] | None = eqx.field(static=True)
    """`None` if it was given as a traced array, which cannot set the size of a filter."""

    def __init__(
        self,
        transition: Numbers,
        shock: Numbers,
        loading: Numbers,
        *,
        mean: Numbers = 0.0,
        noise: Numbers = 0.0,
        diffuse: ArrayLike | Sequence[bool] | None = None,
    ) -> None:
        require_x64()
        self.transition = _real("transition", transition)
        m = len(self.transition) if self.transition.ndim else 0
        _expect("transition", self.transition, m > 0 and self.transition.shape == (m, m), "(m, m)")
        check_size("the number of states", m, MAX_STATE)
        shock, self.loading = _real("shock", shock), _real("loading", loading)
        fits = shock.ndim in (1, 2) and len(shock) == m and shock.size > 0
        _expect("shock", shock, fits, f"({m}, shocks) or ({m},), a row for each state")
        self.shock = shock.reshape(m, -1)
        fits = self.loading.ndim in (1, 2) and self.loading.shape[-1] == m and self.loading.size > 0
        _expect("loading", self.loading, fits, f"({m},) or (variables, {m})")
        self.mean = _each_variable("mean", mean, self.loading.shape[:-1])
        self.noise = _each_variable("noise", noise, self.loading.shape[:-1])
        self.diffuse = _marks(diffuse, m)


def _real(name: str, value: Numbers) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; write a complex root as a 2 by 2 rotation")
    return array.astype(float)


def _expect(name: str, array: Either, holds: bool, shape: str) -> None:
    if not holds:
        raise ValueError(f"{name} must have shape {shape}; got {np.shape(array)}")


def _each_variable(name: str, value: Numbers, variables: tuple[int, ...]) -> Array:
    array = _real(name, value)
    _expect(name, array, array.shape in ((), (1,), variables), f"{variables}, as loading has")
    return jnp.broadcast_to(array.reshape(()) if array.size == 1 else array, variables)


def _marks(diffuse: ArrayLike | Sequence[bool] | None, m: int) -> tuple[bool, ...] | None:
    if is_traced(diffuse):
        return None
    marks = np.asarray(False if diffuse is None else diffuse)
    if marks.dtype != bool:
        raise TypeError(f"diffuse must hold True or False for each state; got {diffuse!r}")
    _expect("diffuse", marks, marks.shape in ((), (m,)), f"({m},), an entry for each state")
    return tuple(np.broadcast_to(marks, m).tolist())


def check_system(system: LinearGaussian) -> None:
    """Refuse a system with no proper start, if its values are known."""
    if is_traced(system) or system.diffuse is None:
        return
    for name in ("transition", "shock", "loading", "mean", "noise"):
        if not np.isfinite(value := np.asarray(getattr(system, name))).all():
            raise ValueError(f"the system's {name} must be finite; got {value.tolist()}")
    transition, diffuse = np.asarray(system.transition), np.array(system.diffuse)
    if len(fed := np.argwhere((transition != 0) & ~diffuse[:, None] & diffuse)):
        raise ValueError(
            f"state {fed[0, 0]} depends on the diffuse state {fed[0, 1]}, so it has no stationary "
            "distribution either; mark it in diffuse="
        )
    roots, vectors = np.linalg.eig(transition[np.ix_(~diffuse, ~diffuse)])
    if (largest := np.abs(roots).max(initial=0)) >= 1 - _ON_CIRCLE:
        state = np.flatnonzero(~diffuse)[np.abs(vectors[:, np.abs(roots).argmax()]).argmax()]
        kind = "is explosive" if largest > 1 + 1e-6 else "has a unit root"
        raise ValueError(
            f"state {state} {kind} (the transition has a root of modulus {largest:.6g}) but is not "
            "diffuse: mark it in diffuse=, or keep it stationary with a constraint"
        )


@dataclasses.dataclass(frozen=True)
class SystemProcess(AbstractProcess):
    """The processes `function(params)`, whose coefficients are all the entries of `params`."""

    function: Callable[[Any], LinearGaussian]
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    diffuse: tuple[bool, ...]
    moving_pivots: bool = True
    explosive: bool = True
    """Whether a diffuse state may be explosive."""
    has_level: bool = False
    variables: int = 1

    def system(self, coefficients: Coefficients) -> LinearGaussian:
        """The process at these coefficients."""
        like = jax.tree.unflatten(self.structure, map(np.empty, self.shapes))
        return self.function(unflatten(like, coefficients))

    @property
    def count(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def size(self) -> int:
        return len(self.diffuse)

    @property
    def starts(self) -> int:
        return sum(self.diffuse)

    @property
    def unit_roots(self) -> float:
        return math.inf if self.starts and self.explosive else self.size

    @property
    def absorbs_level(self) -> bool:
        return self.has_level

    def dynamics(self, coefficients: Coefficients) -> DenseDynamics:
        system = self.system(coefficients)
        loading = system.loading.reshape(-1, self.size)
        reading, impact = matmul(loading, system.transition), matmul(loading, system.shock)
        return DenseDynamics(
            transition=system.transition,
            reading=reading,
            shock=system.shock,
            impact=impact,
            noise=system.noise.reshape(-1) ** 2,
        )

    def start_basis(self) -> Float[np.ndarray, "m starts"]:
        return np.eye(self.size)[:, np.array(self.diffuse)]

    def start_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        """NaN unless the states that are not diffuse are stationary."""
        system, diffuse = self.system(coefficients), np.array(self.diffuse)
        if diffuse.all():
            return jnp.zeros((self.size, self.size))
        if not diffuse.any():
            return solve_lyapunov(system.transition, matmul(system.shock, system.shock.T))
        kept, pick = np.flatnonzero(~diffuse), jnp.eye(self.size)[:, ~diffuse]
        rows, shock = system.transition[kept], system.shock[kept]
        cov = solve_lyapunov(rows[:, kept], matmul(shock, shock.T))
        cov = jnp.where((rows[:, diffuse] == 0).all(), cov, jnp.nan)
        return matmul(pick, matmul(pick, cov).T)

    def prior_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        cov = self.start_cov(coefficients)
        if not self.starts:
            return cov
        # Given the starting values, a smooth trend's first value would have no variance.
        variance = (lax.stop_gradient(self.system(coefficients).shock) ** 2).max()
        return cov + variance * np.diag(self.diffuse)

    def reach(self, coefficients: Coefficients, periods: Array) -> Float[Array, "..."]:
        loading = self.system(lax.stop_gradient(coefficients)).loading if self.starts else 1.0
        return jnp.abs(loading).max() * self.state_reach(coefficients, periods)

    def state_reach(self, coefficients: Coefficients, periods: Array) -> Float[Array, "..."]:
        if not self.starts:
            return jnp.ones(jnp.shape(periods))
        system, at = self.system(lax.stop_gradient(coefficients)), np.flatnonzero(self.diffuse)

        def square(power: Array, _: None) -> tuple[Array, Array]:
            return matmul(power, power), jnp.abs(power).max()

        sizes = lax.scan(square, system.transition[np.ix_(at, at)], length=MAX_GRID.bit_length())[1]
        doublings = jnp.log2(jnp.maximum(periods, 1)).astype(int)
        return lax.cummax(jnp.maximum(sizes, 1.0)).at[doublings].get(mode="clip")


def _itself(system: LinearGaussian) -> LinearGaussian:
    return system


def process_of(system: LinearGaussian) -> SystemProcess:
    """The family whose coefficients are the entries of `system`, which is checked."""
    if not isinstance(system, LinearGaussian):
        raise TypeError(f"system must be a LinearGaussian; got {type(system).__name__}")
    if system.diffuse is None:
        raise TypeError("diffuse sets the size of the filter: give it as a list, not a JAX array")
    if system.transition.ndim != 2:
        raise ValueError("system is a batch where one is expected; use jax.vmap")
    check_system(system)
    leaves, structure = jax.tree.flatten(system)
    return SystemProcess(_itself, structure, tuple(map(np.shape, leaves)), system.diffuse)
