"""An ARMA seen through one window after another, as a switching linear system.

The state holds the latest values of the pure autoregression `w`, and `y = w + ma[0] w[-1] + ...`.
When windows record their first period the state runs one period ahead, so that each reading is of
the state as it stands before or after a window, and an empty window reads it again.
If the ARMA is the differences of the process, the state ends with the level of the process.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.linalg import matmul
from ..._numerics.polynomials import ar_autocovariance, lag_polynomial, pad_to
from ..._trees import choose
from ...filters._kim import Gaussian, Step
from ...filters.variable_k import cumulate, later_weights, tabulate
from ...statespace._process import DenseDynamics


def _size(ar: Array, ma: Array) -> int:
    return max(len(ar), len(ma) + 1)


def stationary_state(
    ar: Float[Array, " p"], ma: Float[Array, " q"], sigma: Array, d: int = 0
) -> Gaussian:
    """The long-run distribution of the state, with any level at zero; NaN unless stationary."""
    m = _size(ar, ma)
    lags = np.abs(np.subtract(*np.indices((m, m))))
    return Gaussian(jnp.zeros(m + d), jnp.pad(sigma**2 * ar_autocovariance(ar, m)[lags], (0, d)))


def fine_dynamics(
    ar: Float[Array, " p"], ma: Float[Array, " q"], sigma: Float[Array, ""], how: str, d: int = 0
) -> tuple[DenseDynamics, Float[Array, "1 m"]]:
    """One fine period, and the reading of an empty window."""
    m = _size(ar, ma)
    transition = jnp.vstack([pad_to(ar, m), np.eye(m - 1, m)])
    read, shock = jnp.asarray(pad_to(lag_polynomial(ma), m))[None], sigma * np.eye(m, 1)
    if d:
        transition = jnp.pad(jnp.vstack([transition, matmul(read, transition)]), ((0, 0), (0, 1)))
        transition, read = transition.at[m, m].set(1.0), jnp.eye(1, m + 1, m)
        shock = jnp.vstack([shock, shock[:1]])
    ahead = how == "first"
    reading, impact = (read, 0 * shock[:1]) if ahead else (matmul(read, transition), shock[:1])
    dynamics = DenseDynamics(transition=transition, reading=reading, shock=shock, impact=impact)
    return dynamics, read * (how != "sum")


def drift_offsets(lengths: tuple[int, ...], how: str, m: int) -> Float[np.ndarray, "regimes joint"]:
    """What a drift of 1 adds to a state of size `m` and to the reading, over each window."""
    k = np.array(lengths, float)
    middle = (k > 0) * (k + 1) / 2
    reading = {"last": k, "first": 0 * k, "sum": k * middle, "mean": middle}[how]
    return np.column_stack([np.zeros((len(k), m - 1)), k, reading])


def window_steps(
    ar: Float[Array, " p"],
    ma: Float[Array, " q"],
    sigma: Float[Array, ""],
    means: Float[Array, " regimes"],
    lengths: tuple[int, ...],
    how: str,
    drift: Float[Array, ""] | None = None,
) -> Step:
    """One step for each window length, whose readings have the given `means`.

    With a `drift`, the ARMA is the differences of what is read, and that is their mean.
    """
    d = int(drift is not None)
    (dynamics, empty), m = fine_dynamics(ar, ma, sigma, how, d), _size(ar, ma) + d
    distinct = np.unique([0, *lengths])
    increments = np.diff(np.maximum(distinct, 1))
    trips = len(increments), max(int(increments.max()).bit_length(), 1)
    table = tabulate(dynamics, how, jnp.asarray(increments), trips)
    if 0 in lengths:
        table = table.at[0, m, :m].set(empty[0])
    rows = table[np.searchsorted(distinct, lengths)]
    steps = Step(means[:, None] * np.eye(m + 1)[-1], rows[..., :m], rows[..., m:])
    return steps if drift is None else steps.shifted(drift * drift_offsets(lengths, how, m))


def draw_window(
    dynamics: DenseDynamics, empty: Array, how: str, state: Array, k: Array, shocks: Array
) -> Float[Array, " m+1"]:
    """The state after `k` periods, and their reading. `shocks` run back from the window's end."""
    first, later = cumulate(dynamics, 0.0, 1.0), cumulate(dynamics, *later_weights(how))

    def period(joint: Array, j: Array) -> tuple[Array, None]:
        matrix, shock = choose(j == 0, first, later)
        return jnp.where(j < k, matrix @ joint + shock[:, 0] * shocks[k - 1 - j], joint), None

    joint = lax.scan(period, jnp.append(state, empty @ state), jnp.arange(len(shocks)))[0]
    return joint.at[-1].divide(jnp.maximum(k, 1)) if how == "mean" else joint
