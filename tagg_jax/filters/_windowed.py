"""What the two filters of windowed data share: their checks, and their result."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import namespace
from .._compile import compiled
from .._limits import MAX_GRID
from .._trees import array_module, flatten, require_known, take
from .._typing import Numbers
from ..statespace._innovations import gaussian_terms, whitener_with
from ..statespace._linear_gaussian import LinearGaussian, SystemProcess
from ..statespace._overlap import assign_slots, find_cycles
from ..statespace._timeline import AbstractTimeline, Grid, LengthTable
from ..statespace._windows import HOWS, Windows, mixed_spans


class KalmanFiltered(NamedTuple):
    """What a Kalman filter learned from each value, in the order and the shape of the values."""

    loglik: Float[Array, ""]
    """The sum of `terms`."""

    terms: Float[Array, "..."]
    """The log density of each value given the earlier ones; zero if it does not count."""

    innovations: Float[Array, "..."]
    """Each value less its prediction; NaN if it is missing or determines a starting value."""

    variances: Float[Array, "..."]
    """The variances of `innovations`."""

    @staticmethod
    def of(innovations: Array, variances: Array, counted: Array) -> "KalmanFiltered":
        """From finite innovations and positive variances, of which only some are `counted`."""
        terms = gaussian_terms(innovations, variances, 1.0, counted)
        masked = (jnp.where(counted, a, jnp.nan) for a in (innovations, variances))
        return KalmanFiltered(terms.sum(), terms, *masked)


def check_how(how: str) -> str:
    """One of the ways to read a window."""
    if not isinstance(how, str) or how not in HOWS:
        raise ValueError(f"how must be one of {HOWS}; got {how!r}")
    return str(how)


def as_values(name: str, given: Numbers, axes: tuple[int, ...]) -> Array:
    """Observations as floats, with one of these numbers of axes."""
    xp = array_module(given)
    x = xp.asarray(given, float)
    if x.ndim not in axes or not x.size:
        wanted = " or ".join(map(str, axes))
        raise ValueError(f"{name} must have {wanted} axes and a value; got shape {x.shape}")
    if xp is np and np.isinf(x).any():
        raise ValueError(f"{name}{np.argwhere(np.isinf(x))[0].tolist()} must be finite or NaN")
    return x


def as_indices(name: str, numbers: Numbers, n: int, limit: int) -> Int[Array, " n"]:
    """A whole number from 0 to `limit` for each of `n` values."""
    xp = array_module(numbers)
    given = xp.asarray(numbers)
    if given.shape not in ((), (n,)):
        raise ValueError(
            f"{name} must be a number, or one for each of {n} values; got {given.shape}"
        )
    given = xp.broadcast_to(given, (n,))
    if xp is np and (wrong := ~((given >= 0) & (given <= limit) & (given % 1 == 0))).any():
        at = int(np.argmax(wrong))
        raise ValueError(
            f"{name}[{at}] must be a whole number from 0 to {limit:,}; got {given[at]}"
        )
    return given.astype(int)


def sorted_windows(
    n: int,
    start: Numbers,
    stop: Numbers,
    how: str | Sequence[str],
    variable: Numbers | None,
    variables: int,
) -> tuple[Windows, np.ndarray]:
    """Checked windows in the order of their ends, and that order."""
    require_known(
        start,
        stop,
        variable,
        because="start, stop and variable set the size of the filter and cannot be traced",
    )
    start, stop = as_indices("start", start, n, MAX_GRID), as_indices("stop", stop, n, MAX_GRID)
    if (stop <= start).any():
        raise ValueError(f"stop[{np.argmax(stop <= start)}] must be greater than start")
    hows = np.atleast_1d(np.array(how, object)).tolist()
    kind = as_indices("how", np.squeeze([HOWS.index(check_how(one)) for one in hows]), n, len(HOWS))
    read = None if variable is None else as_indices("variable", variable, n, variables - 1)
    low, high, scale = mixed_spans(start, stop, kind)
    slot, order = assign_slots(low, stop, np.ones(n, bool)), np.lexsort((stop - start, stop))
    return take(Windows._make((low, stop, low, high, scale, slot, None, read)), order), order


def without_repeats(
    system: LinearGaussian, x: Float[Array, " n"], windows: Windows, order: np.ndarray
) -> Float[Array, " n"]:
    """Refuse an exact value that others determine; if that shows only when traced, poison it."""
    read = np.zeros(len(x), int) if windows.variable is None else windows.variable
    rows = np.flatnonzero(~np.isnan(x)) if namespace(x) is np else np.arange(len(x))
    apart = read * (windows.stop.max() + 1)
    noise = array_module(system.noise).ravel(system.noise)
    traced, (low, high) = namespace(x, noise) is jnp, np.add([windows.low, windows.high], apart)
    for row, parts, _ in find_cycles(low, high, rows):
        if traced:
            exact = (noise[read[row]] == 0) & ~jnp.isnan(x[np.r_[row, parts]]).any()
            x = jnp.where(exact & (np.arange(len(x)) == row), jnp.inf, x)
        elif noise[read[row]] == 0:
            raise ValueError(
                f"x[{order[row]}] follows from other values: set it to NaN, or give noise"
            )
    return x


@compiled
def filter_windows(
    timeline: Callable[..., AbstractTimeline],
    process: SystemProcess,
    system: LinearGaussian,
    x: Array,
    windows: Windows,
    plan: Grid | LengthTable,
) -> KalmanFiltered:
    """Filter the values of windows that are sorted by their ends, in the steps of `timeline`."""
    seen, entries = ~jnp.isnan(x), flatten(system)
    mean = system.mean.reshape(-1)[0 if windows.variable is None else windows.variable]
    errors = jnp.where(seen, x, 0.0) - mean * windows.polynomial(0)
    filters = whitener_with(timeline, process, windows, seen, plan, entries)
    values, variances = filters.innovations(entries, errors[:, None])
    return KalmanFiltered.of(values[:, 0], variances, filters.counted)
