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
from .._trees import is_traced, unflatten, when_known
from .._typing import Numbers
from ._process import AbstractProcess, Coefficients, DenseDynamics

_ON_CIRCLE = 1e-13
"""A root this close to the unit circle counts as on it."""


class LinearGaussian(eqx.Module):
    """A process on the fine clock. With standard normal `e`,

        state[t] = transition @ state[t - 1] + shock @ e[t],    y[t] = mean + loading @ state[t].

    States that are not diffuse start from their stationary distribution, unless theirs is stated.

    Args:
        transition: Shape `(m, m)`.
        shock: Shape `(m, shocks)`; a vector is a single shock.
        loading: Shape `(m,)`, or `(variables, m)`.
        mean: One number, or one for each variable.
        noise: The standard deviation of an error on each observed value, added after
            aggregation. Projections leave it out.
        diffuse: For each state, whether its starting value is unknown, as a trend's is.
        start_mean: The mean of `state[-1]`, the state before the first period: one number, or
            shape `(m,)`. By default zero.
        start_cov: Its covariance, shape `(m, m)`, which may be singular. By default the stationary
            one; with it, no state need be stationary. Entries for diffuse states are ignored.
    """

    transition: Float[Array, "m m"]
    shock: Float[Array, "m shocks"]
    loading: Float[Array, "*variables m"]
    mean: Float[Array, "*variables"]
    noise: Float[Array, "*variables"]
    diffuse: tuple[bool, ...] | None = eqx.field(static=True)
    """`None` if it was given as a traced array, which cannot set the size of a filter."""
    start_mean: Float[Array, " m"] | None = None
    start_cov: Float[Array, "m m"] | None = None

    def __init__(
        self,
        transition: Numbers,
        shock: Numbers,
        loading: Numbers,
        *,
        mean: Numbers = 0.0,
        noise: Numbers = 0.0,
        diffuse: ArrayLike | Sequence[bool] | None = None,
        start_mean: Numbers | None = None,
        start_cov: Numbers | None = None,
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
        self.diffuse, self.start_mean, self.start_cov = _as_marks(diffuse, m), None, None
        if start_mean is not None:
            first = _real("start_mean", start_mean)
            _expect("start_mean", first, first.shape in ((), (m,)), f"({m},)")
            self.start_mean = jnp.broadcast_to(first, m)
        if start_cov is not None:
            self.start_cov = cov = _real("start_cov", start_cov)
            _expect("start_cov", cov, cov.shape == (m, m), f"({m}, {m})")

    @property
    def _states_its_start(self) -> bool:
        return self.start_mean is not None or self.start_cov is not None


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


def _as_marks(diffuse: ArrayLike | Sequence[bool] | None, m: int) -> tuple[bool, ...] | None:
    if is_traced(diffuse):
        return None
    marks = np.asarray(False if diffuse is None else diffuse)
    if marks.dtype != bool:
        raise TypeError(f"diffuse must hold True or False for each state; got {diffuse!r}")
    _expect("diffuse", marks, marks.shape in ((), (m,)), f"({m},), an entry for each state")
    return tuple(np.broadcast_to(marks, m).tolist())


@when_known
def check_system(system: LinearGaussian) -> None:
    """Refuse a system with no proper start."""
    if system.diffuse is None:
        return
    for name in ("transition", "shock", "loading", "mean", "noise", "start_mean", "start_cov"):
        if (value := getattr(system, name)) is not None and not np.isfinite(value).all():
            raise ValueError(f"the system's {name} must be finite; got {value.tolist()}")
    transition, diffuse = np.asarray(system.transition), np.array(system.diffuse)
    if system.start_cov is not None:
        _check_start_cov(np.asarray(system.start_cov)[np.ix_(~diffuse, ~diffuse)])
        return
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
            "diffuse: mark it in diffuse=, keep it stationary with a constraint, or give "
            "start_cov="
        )


def _check_start_cov(cov: Float[np.ndarray, "m m"]) -> None:
    size = np.sqrt(np.abs(np.diag(cov)))
    unit = cov / np.outer(*[np.where(size > 0, size, 1.0)] * 2)
    if not np.allclose(unit, unit.T, 0, 1e-8) or np.linalg.eigvalsh(unit).min(initial=0) < -1e-8:
        raise ValueError(
            f"start_cov must be symmetric and positive semidefinite; got {cov.tolist()}"
        )


@dataclasses.dataclass(frozen=True)
class SystemProcess(AbstractProcess):
    """The processes `function(params)`, whose coefficients are all the entries of `params`.

    If it is `varying`, they are `function(params, z)`, and a filter needs a `VaryingProcess`.
    """

    function: Callable[..., LinearGaussian]
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    diffuse: tuple[bool, ...]
    moving_pivots: bool = True
    explosive: bool = True
    """Whether a state that need not be stationary may be explosive."""
    has_level: bool = False
    variables: int = 1
    anchored: bool = False
    drivers: int = 0
    """The length of `z`."""
    varied: tuple[str, ...] = ()
    """The fields of the system that depend on it."""

    @property
    def varying(self) -> bool:
        return self.drivers > 0

    def system(self, coefficients: Coefficients, *z: Array) -> LinearGaussian:
        """The process at these coefficients."""
        if self.varying and not z:
            raise TypeError("this needs a system that is the same in every period")
        like = jax.tree.unflatten(self.structure, map(np.empty, self.shapes))
        return self.function(unflatten(like, coefficients), *z)

    def constants(self, coefficients: Coefficients) -> LinearGaussian:
        """A system of which only the shapes, and the fields that do not vary, mean anything."""
        return self.system(coefficients, *[jnp.ones(self.drivers)] * self.varying)

    @property
    def shocks(self) -> int:
        like = jax.ShapeDtypeStruct((self.count,), float)
        return jax.eval_shape(lambda at: self.constants(at).shock, like).shape[1]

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
        return math.inf if (self.starts or self.anchored) and self.explosive else self.size

    @property
    def absorbs_level(self) -> bool:
        return self.has_level

    def dynamics(self, coefficients: Coefficients, *z: Array) -> DenseDynamics:
        system = self.system(coefficients, *z)
        loading = system.loading.reshape(-1, self.size)
        reading, impact = matmul(loading, system.transition), matmul(loading, system.shock)
        return DenseDynamics(
            transition=system.transition,
            reading=reading,
            shock=system.shock,
            impact=impact,
            noise=system.noise.reshape(-1) ** 2,
            mean=system.mean.reshape(-1) if "mean" in self.varied else None,
        )

    def start_basis(self) -> Float[np.ndarray, "m starts"]:
        return np.eye(self.size)[:, np.array(self.diffuse)]

    def start_mean(self, coefficients: Coefficients, *z: Array) -> Float[Array, " m"] | None:
        mean = self.system(coefficients, *z).start_mean if self.anchored else None
        return None if mean is None else jnp.where(np.array(self.diffuse), 0.0, mean)

    def start_cov(self, coefficients: Coefficients, *z: Array) -> Float[Array, "m m"]:
        """Unless it is stated, NaN if the states that are not diffuse are not stationary."""
        system, diffuse = self.system(coefficients, *z), np.array(self.diffuse)
        if (cov := system.start_cov) is not None:
            return jnp.where(diffuse[:, None] | diffuse, 0.0, (cov + cov.T) / 2)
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
    shapes, anchored = tuple(map(np.shape, leaves)), system._states_its_start
    return SystemProcess(_itself, structure, shapes, system.diffuse, anchored=anchored)
