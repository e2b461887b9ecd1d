"""What a user's `system` function does with each parameter, found once by tracing and probing.

Which matrices a parameter reaches is read off the traced program, so it holds at every value. The
power in which it carries the data's units is measured at one point, and only steers the search.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float

from ..._arrays import Either
from ..._trees import is_traced, join, leaf_names, unflatten
from ...statespace._linear_gaussian import LinearGaussian, SystemProcess
from .._objective import Params
from ..linear._regression import LinearForm

_FIELDS = ("transition", "loading", "shock", "noise", "start_mean", "start_cov", "mean")

_COPYING = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")
"""Primitives that pass a value on unchanged, so a parameter that meets no other is the mean."""

Probe = Callable[[np.ndarray], Any]

_UNITS = ((0, 0, 1, 1, 1, 2, 1), (0, 1, 0, 1, 0, 0, 1))
"""The power of the data's units in each field, when the shock or the loading carries them."""


class Structure(NamedTuple):
    """The process, and the role of each entry of the parameters."""

    process: SystemProcess
    has_mean: bool
    has_noise: bool
    in_process: tuple[bool, ...]
    in_mean: tuple[bool, ...]
    mean_entries: tuple[int | None, ...]
    """For each variable's mean, if there are means, the entry that is it and has no other role."""
    beta: tuple[int, ...]
    """The entries that multiply the regressors."""
    degrees: tuple[float, ...]
    """Data `c` times as large have each entry `c^degree` times as large; all zero if none do."""
    log_degrees: tuple[float, ...]
    """The same for entries that are logarithms, which grow by `log_degree * log(c)`."""
    location: tuple[bool, ...]
    """The entries that seem to move the mean alone."""
    deviations: tuple[bool, ...]
    """The entries that are, to the power `1 / degree`, a standard deviation that may vanish."""

    def form(self, entries: Float[Array, " count"]) -> LinearForm:
        """The model at these parameters."""
        mean = self.process.constants(entries).mean.reshape(-1) if self.has_mean else np.zeros(0)
        beta = entries[np.array(self.beta)] if self.beta else np.zeros(0)
        slopes = jnp.asarray(join([mean, beta]))
        return LinearForm(self.process, self.has_mean, entries, slopes, 1.0)


def call(function: Callable[..., LinearGaussian], params: Params, *z: Array) -> LinearGaussian:
    """The system at `params`, and at a row of `exog` if it varies."""
    system = function(params, *z)
    if not isinstance(system, LinearGaussian):
        raise TypeError(f"system must return a LinearGaussian; got {type(system).__name__}")
    return system


def _sources(function: Callable[..., Any], leaves: list) -> tuple[list[set[int]], int | None]:
    """The leaves that reach each output, and the leaf that is the last output, if one is."""
    program = jax.make_jaxpr(function)(*leaves).jaxpr
    reached = {variable: {i} for i, variable in enumerate(program.invars)}

    def of(atom: Any) -> set[int]:
        return set() if isinstance(atom, Literal) else reached.get(atom, set())

    copies: dict[Any, int | None] = {variable: i for i, variable in enumerate(program.invars)}
    for equation in program.eqns:
        reached |= dict.fromkeys(equation.outvars, set().union(*map(of, equation.invars)))
        if equation.primitive.name in _COPYING and of(source := equation.invars[0]):
            copies[equation.outvars[0]] = copies.get(source)
    last = program.outvars[-1]
    return list(map(of, program.outvars)), copies.get(last) if of(last) else None


def _powers(flat: Probe, move: Probe, sizes: list[int], allowed: np.ndarray) -> np.ndarray:
    """The `p` that doubles the series, if `move(p)` grows each `allowed` entry by `exp(p)`."""
    base, step = flat(move(np.zeros(len(allowed)))), 1e-6
    if not np.isfinite(base).all() or not allowed.any():
        return np.zeros(len(allowed))
    rows, nudges = base != 0, step * np.eye(len(allowed))[allowed]
    elasticities = np.array([(flat(move(nudge))[rows] / base[rows] - 1) / step for nudge in nudges])
    for units in _UNITS:
        wanted, powers = np.repeat(units, sizes), np.zeros(len(allowed))
        found = np.linalg.lstsq(np.nan_to_num(elasticities.T), wanted[rows], rcond=1e-4)[0]
        powers[allowed] = np.round(2 * found) / 2
        # The mean, which comes last, may be given in units of its own.
        pair = flat(move(powers * np.log(2))), base * 2.0**wanted
        if np.allclose(pair[0][: -sizes[-1]], pair[1][: -sizes[-1]], 1e-9, 0):
            return powers
    return np.zeros(len(allowed))


def _units(
    at: Probe, point: np.ndarray, scalable: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`degrees`, `log_degrees` and `location` of a `Structure`."""

    def flat(entries: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(field) for field in at(entries)])

    sizes, base = [field.size for field in at(point)], flat(point)
    moved = np.array([flat(point + 0.01 * nudge) != base for nudge in np.eye(len(point))])
    in_process = moved[:, : -sizes[-1]].any(1)
    location = scalable & moved.any(1) & ~in_process
    degrees = _powers(flat, lambda p: point * np.exp(p), sizes, scalable & moved.any(1))
    logs = scalable & in_process & ~degrees.any()
    return degrees, _powers(flat, lambda p: point + p, sizes, logs), location


def _is_deviation(at: Probe, point: np.ndarray, i: int, power: float) -> bool:
    """Whether the covariances are linear in entry `i` to this power, and nothing else moves."""

    def moments(factor: float) -> np.ndarray:
        moved = point * np.where(np.arange(len(point)) == i, factor ** (1 / power), 1.0)
        transition, loading, shock, noise, *others = at(moved)
        parts = (transition, loading, shock @ shock.T, noise**2, *others)
        return np.concatenate([np.ravel(part) for part in parts])

    low, middle, high = map(moments, (0.25, 1.0, 1.75))
    return bool(np.allclose(low + high, 2 * middle, 1e-9, 0) and (low != high).any())


def _unrelated(count: int) -> Float[np.ndarray, " count"]:
    """Unrelated values in (0.2, 0.5), which most constraints allow."""
    return 0.2 + 0.3 * (np.arange(1, count + 1) * 0.6180339887 % 1)


@functools.lru_cache(maxsize=256)
def find_structure(
    function: Callable[..., LinearGaussian],
    tree: Any,
    shapes: tuple[tuple[int, ...], ...],
    scalable: tuple[bool, ...],
    regressors: bool,
    drivers: int = 0,
) -> Structure:
    """The structure for leaves of these `shapes`, of which the `scalable` may carry units.

    A system that varies takes a row with so many `drivers` too.
    """
    leaves = [np.zeros(shape) for shape in shapes]
    template, owner = (
        tree.unflatten(leaves),
        np.repeat(range(len(leaves)), [a.size for a in leaves]),
    )

    z = [_unrelated(drivers + 1)[1:]] * (drivers > 0)

    def parts(system: LinearGaussian) -> list[Either]:
        found = (getattr(system, name) for name in _FIELDS)
        return [np.zeros(0) if part is None else part for part in found]

    def fields(*given: Array) -> list[Either]:
        return parts(call(function, tree.unflatten(given[: len(leaves)]), *given[len(leaves) :]))

    def system_at(entries: Any) -> LinearGaussian:
        with jax.ensure_compile_time_eval():
            return call(function, *jax.tree.map(jnp.asarray, [unflatten(template, entries), *z]))

    def at(entries: np.ndarray) -> list:
        found = dict(zip(_FIELDS, parts(system_at(entries)), strict=True))
        # A start that no parameter moves says nothing about their units.
        found |= {name: np.zeros(0) for name in _FIELDS[4:6] if not sources[_FIELDS.index(name)]}
        return [np.full(a.shape, np.nan) if is_traced(a) else np.asarray(a) for a in found.values()]

    reached, same = _sources(fields, leaves + z)
    varied = tuple(name for name, own in zip(_FIELDS, reached, strict=True) if len(leaves) in own)
    sources = [own - {len(leaves)} for own in reached]
    in_process, in_mean = set().union(*sources[:-1]), sources[-1]
    if "mean" in varied:
        in_process, in_mean, same = in_process | in_mean, set(), None
    beta = leaf_names(template).index("beta") if regressors else None
    if beta in in_process | in_mean:
        raise ValueError("beta holds the coefficients of exog, so system must not read it")

    probed = system_at(point := _unrelated(len(owner)))
    if (diffuse := probed.diffuse) is None:
        raise TypeError("diffuse sets the size of the filter, so it cannot be a traced value")
    transition, loading, _, noise, *_, mean = at(point)
    levels = (transition == np.eye(len(diffuse))).all(0) & (loading.ravel()[: len(diffuse)] != 0)
    steady = {"transition", "loading"}.isdisjoint(varied)
    has_level = mean.size == 1 and steady and bool((levels & diffuse).any())
    moving = bool(reached[0] | reached[1]) or not np.isfinite(transition).all()
    explosive = moving or np.abs(np.linalg.eigvals(transition)).max() > 1 + 1e-4
    process = SystemProcess(
        *(function, tree, shapes, diffuse, moving, bool(explosive), has_level, mean.size),
        anchored=drivers > 0 or probed._states_its_start,
        drivers=drivers,
        varied=varied,
    )
    read = np.isin(owner, list(in_process)), np.isin(owner, list(in_mean))
    degrees, log_degrees, location = _units(at, point, np.array(scalable)[owner])
    alone = same is not None and same not in in_process and leaves[same].size == mean.size
    has_mean = "mean" not in varied and bool(in_mean or (mean != 0).any())
    return Structure(
        process,
        has_mean,
        bool(reached[3] or (noise != 0).any()),
        tuple(read[0].tolist()),
        tuple(read[1].tolist()),
        tuple(np.flatnonzero(owner == same).tolist()) if alone else (None,) * mean.size * has_mean,
        tuple(np.flatnonzero(owner == beta).tolist()),
        tuple(degrees.tolist()),
        tuple(log_degrees.tolist()),
        tuple(location.tolist()),
        tuple(bool(d > 0) and _is_deviation(at, point, i, 2 / d) for i, d in enumerate(degrees)),
    )
