"""The Kalman filter for stocks and flows of an autoregression in continuous, deformed time.

Equation numbers are those of Stock (1988). In operational time `s = g(t)` the process obeys

    d[D^(r-1) u] = (A[0] D^(r-1) u + ... + A[r-1] u) ds + sigma dW        (2.2)

and the state stacks `u` and its derivatives (A.1). Over an interval that lasts `dg` operational
units, the state and its integral in calendar time move exactly by

    [state, integral] = [T, W] state + error,    T = exp(drift dg)        (A.5)

A stock reads the state (A.7a) and a flow its integral (A.7b), each plus noise. The columns of a row
are conditioned in turn, by the usual Kalman update; if their errors are correlated, the noisy
readings join the state first. `statespace/_eigen.py` has the paper's closed forms of `T`, `W` and
the error's covariance, `statespace/_doubling.py` a way that needs no roots, and `_intervals.py`
here the clock (2.3) and a slot in the state for each window that is open.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._compile import compiled
from .._numerics.covariance import Chain
from .._numerics.linalg import matmul
from .._precision import require_x64
from .._trees import array_module, when_known
from .._typing import Numbers
from ..statespace._diffusion import AbstractDiffusion, Discretisation
from ..statespace._doubling import Doubling
from ..statespace._eigen import Eigen
from ..statespace._kalman import AbstractSystem, KalmanUpdate, State, kalman_filter
from ..statespace._smoother import kalman_smoother
from ._intervals import ColumnWindows, Layout, deformed
from ._windowed import KalmanFiltered, as_values, check_how

Method = Literal["auto", "expm", "eigen"]


class System(eqx.Module):
    """A state-space model whose column `j` observes `state[reads[j]]` with variance `noise`."""

    start: Float[Array, "full full"]
    steps: Discretisation
    noise: Float[Array, "rows n"]
    seen: Bool[Array, "rows n"]
    reads: tuple[int, ...] = eqx.field(static=True)


class RowInnovations(NamedTuple):
    """The columns of a row are taken in turn; `c` counts the series that are filtered together."""

    errors: Float[Array, "rows n c"]
    """Each value less its prediction from earlier rows and earlier columns; 0 where unseen."""
    variances: Float[Array, "rows n"]
    """The variances of `errors`; 1 where unseen."""
    predictions: Float[Array, "rows n c"]
    """The predictions from earlier rows alone."""


@when_known
def _require_positive(values: Float[Array, " rows"], rule: str) -> None:
    if not (values > 0).all():
        raise ValueError(f"{rule}, but does not at position {np.argmin(values > 0)}")


def continuous_filter(
    A: Numbers,
    sigma: Numbers,
    y: Numbers,
    t: Numbers | None = None,
    *,
    how: str | Sequence[str] = "last",
    noise: Numbers = 0.0,
    speed: Numbers = 1.0,
    method: Method = "auto",
) -> KalmanFiltered:
    """Filter a process of mean zero from its stationary law. Unstable roots give NaN.

    Args:
        A: Shape `(r, n, n)`; for one variable, also `(r,)`.
        sigma: Shape `(n, n)`; for one variable, also a number.
        y: Shape `(T,)` or `(T, n)`, NaN where missing. Row `i` ends the interval from `t[i - 1]`.
        t: Increasing times, by default 1 to T. The first interval is as long as the second.
        how: For all columns or for each: `"last"` or `"first"` is a stock, `"sum"` the integral
            over the interval and `"mean"` its average.
        noise: The standard deviation of each column's measurement error; or, of shape `(n, n)`, a
            factor of their covariance `noise @ noise.T`.
        speed: Operational time per unit of calendar time, in each interval.
        method: As in `ContinuousAR`.
    """
    require_x64()
    values = as_values("y", y, (1, 2))
    rows, n = len(values), values.size // len(values)
    hows = tuple(map(check_how, [how] * n if isinstance(how, str) else how))
    if len(hows) != n:
        raise ValueError(f"how must be one word, or one for each of {n} columns; got {len(hows)}")
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {get_args(Method)}; got {method!r}")
    A, sigma = _shaped("A", A, (-1, n, n), n == 1), _shaped("sigma", sigma, (n, n), n == 1)
    times = _shaped("t", np.arange(1, rows + 1) if t is None else t, (rows,), False)
    dt = array_module(times).diff(times) if rows > 1 else array_module(times).ones(1)
    dt, speed = dt[np.maximum(np.arange(rows) - 1, 0)], _each("speed", speed, rows)
    _require_positive(dt, "t must increase")
    _require_positive(speed, "speed must be positive")
    errors = array_module(noise).asarray(noise, float)
    errors = (
        _shaped("noise", errors, (n, n), False) if errors.ndim == 2 else _each("noise", errors, n)
    )
    return _filter(method, hows, A, sigma, values, dt, errors, speed)


def _shaped(name: str, value: Numbers, shape: tuple[int, ...], may_be_flat: bool) -> Array:
    array = array_module(value).asarray(value, float)
    wanted = tuple(max(array.size // shape[-1] ** 2, 1) if size < 0 else size for size in shape)
    if array.shape != wanted and not (may_be_flat and array.size == np.prod(wanted)):
        raise ValueError(f"{name} must have shape {wanted}; got {array.shape}")
    return array.reshape(wanted)


def _each(name: str, value: Numbers, count: int) -> Float[Array, " count"]:
    array = array_module(value).asarray(value, float)
    return _shaped(name, array if array.ndim else array * np.ones(count), (count,), False)


def diffusion(
    method: Method, A: Array, sigma: Array, flows: tuple[int, ...], forward_only: bool = False
) -> AbstractDiffusion:
    """The discretisation. One root is its own eigenvalue, and stocks of it need only `exp`."""
    if method == "eigen" or (method == "auto" and A.size == 1 and not flows):
        return Eigen(A, sigma, flows)
    return Doubling(A, sigma, flows, forward_only)


def discretise(
    method: Method,
    A: Float[Array, "r n n"],
    sigma: Float[Array, "n n"],
    layout: Layout,
    speed: Float[Array, " rows"],
    forward_only: bool = False,
) -> tuple[Float[Array, "full full"], Discretisation]:
    """The stationary covariance of the state with empty slots, and (A.5) for each row."""
    slots = deformed(layout.undeformed, speed)
    law = diffusion(method, A, sigma, slots.flows, forward_only)
    start = jnp.pad(law.stationary(), (0, len(slots.variables)))
    return start, slots.extend(law.over(layout.dt * speed))


def error_variances(
    noise: Float[Array, "n *factor"], gains: Float[Array, "rows n"]
) -> Float[Array, "rows n *factor"]:
    """The variances of errors on values over their `gains`; for a factor, their covariances."""
    if noise.ndim == 1:
        return (noise / gains) ** 2
    return matmul(noise, noise.T) / (gains[:, None] * gains[..., None])


def measured(
    moves: tuple[Array, Discretisation],
    layout: Layout,
    state: int,
    noise: Float[Array, "rows n *full"],
) -> System:
    """(A.7): the first `n` columns observe their averages, with these `error_variances`."""
    (start, steps), n = moves, noise.shape[1]
    seen, reads = jnp.stack([c.closes for c in layout.columns[:n]], 1), layout.reads(state)[:n]
    if noise.ndim == 2:
        return System(start, steps, noise, seen, reads)
    # Each reading with its error is a further entry of the state, which is then observed exactly.
    size, rows = len(start), np.r_[: len(start), reads]
    transition = jnp.pad(steps.transition[:, rows], ((0, 0), (0, 0), (0, n)))
    errors = jnp.pad(noise, ((0, 0), (size, 0), (size, 0)))
    steps = Discretisation(transition, steps.covariance[:, rows][..., rows] + errors)
    exact = jnp.zeros(seen.shape)
    return System(jnp.pad(start, (0, n)), steps, exact, seen, tuple(range(size, size + n)))


@compiled
def _filter(
    method: Method,
    hows: tuple[str, ...],
    A: Array,
    sigma: Array,
    y: Array,
    dt: Array,
    noise: Float[Array, "n *factor"],
    speed: Float[Array, " rows"],
) -> KalmanFiltered:
    table, rows = y.reshape(len(y), -1), jnp.arange(len(y))
    seen = ~jnp.isnan(table)
    columns = (
        ColumnWindows(seen[:, j], rows, dt, j, h, int(h != "last")) for j, h in enumerate(hows)
    )
    layout = Layout(dt, tuple(columns))
    moves, gains = discretise(method, A, sigma, layout, speed), layout.gains
    system = measured(moves, layout, len(A) * len(hows), error_variances(noise, gains))
    found = run_filter(system, (jnp.where(seen, table, 0.0) / gains)[..., None])
    parts = (found.errors[..., 0] * gains, found.variances * gains**2, seen)
    return KalmanFiltered.of(*(part.reshape(y.shape) for part in parts))


class ColumnSteps(AbstractSystem[tuple[Array, ...]]):
    """A `System` as one Kalman step for each column, of which a row's first moves the state."""

    steps: tuple[Array, ...]
    """The transition, the covariance that it adds, the noise and the column of each step."""
    reads: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, system: System) -> None:
        (rows, n), moves = system.seen.shape, tuple(system.steps)
        if n > 1:
            first, eye = (np.arange(n) == 0)[:, None, None], np.eye(len(system.start))
            pairs = zip(moves, (eye, 0.0), strict=True)
            moves = tuple(jnp.where(first, a[:, None], b).reshape(-1, *eye.shape) for a, b in pairs)
        self.reads = system.reads
        self.steps = *moves, jnp.ravel(system.noise), jnp.tile(jnp.arange(n), rows)

    def _with_row(self, step: tuple[Array, ...], matrix: Array) -> Array:
        """`matrix` above its row for the entry that the step observes."""
        rows = [matrix[at : at + 1] for at in self.reads]
        return jnp.concatenate([matrix, jax.lax.select_n(step[3], *rows) if rows[1:] else rows[0]])

    def push(self, step: tuple[Array, ...], states: Float[Array, "m c"]) -> Float[Array, "m+1 c"]:
        return self._with_row(step, matmul(step[0], states))

    def noise(self, step: tuple[Array, ...]) -> Float[Array, "m+1 m+1"]:
        cov = self._with_row(step, self._with_row(step, step[1]).T)
        return cov + jnp.pad(step[2][None, None], (len(cov) - 1, 0))

    def entry(self, step: tuple[Array, ...]) -> tuple[Array, Array]:
        own = np.eye(len(step[0]), dtype=bool)[list(self.reads)]
        return jax.lax.select_n(step[3], *own) if len(own) > 1 else own[0], step[2]


def run_filter(system: System, values: Float[Array, "rows n c"]) -> RowInnovations:
    """Filter `c` zero-mean series at once. Entries that are not seen must still be finite."""
    (_, n, c), seen = values.shape, system.seen
    start = State(jnp.zeros((len(system.start), c)), system.start)

    def keep(
        update: KalmanUpdate, state: State, _: tuple[Array, ...]
    ) -> tuple[Array, Array, Array]:
        if n == 1:
            return update.innovation, update.variance, update.predicted[None]
        before = state.mean - update.gain[:, None] * update.innovation
        return update.innovation, update.variance, jnp.stack([before[at] for at in system.reads])

    inputs = (ColumnSteps(system), start, values.reshape(-1, c), seen.ravel())
    errors, variances, ahead = kalman_filter(*inputs, keep=keep, symmetrise=False)[1]
    errors = jnp.where(seen[..., None], errors.reshape(values.shape), 0.0)
    return RowInnovations(errors, variances.reshape(seen.shape), ahead[::n])


def _unknown_path(
    system: System, values: Float[Array, "rows n"]
) -> tuple[ColumnSteps, State, Array, Array]:
    start = State(jnp.zeros((len(system.start), 1)), system.start)
    return ColumnSteps(system), start, values.reshape(-1, 1), system.seen.ravel()


def run_smoother(
    system: System, values: Float[Array, "rows n"], wanted: tuple[int, ...]
) -> tuple[Float[Array, " entries"], Chain]:
    """The means and the error covariance of the `n` entries `state[wanted]`, row by row."""
    inputs = _unknown_path(system, values)
    found = kalman_smoother(*inputs, wanted=lambda row: jnp.array(wanted)[row[3]])
    return found.means[:, 0], found.error


def run_states(
    system: System, values: Float[Array, "rows n"], size: int, filtered: bool
) -> tuple[Float[Array, "rows size"], Chain]:
    """The same for the first `size` entries, given all rows or only those so far."""
    inputs, ties = _unknown_path(system, values), values.shape[1]
    found = kalman_smoother(*inputs, ties, weights=jnp.eye(size), filtered=filtered)
    return found.means.reshape(-1, size), found.error
