"""The likelihood of a trend, seasons and an irregular that are seen in every period.

The polynomial `delta(B)` with a root at each of their frequencies turns the series into a moving
average, the stationary form of Harvey (1989, section 2.4), whose autocovariances are linear in
the variances. The Chandrasekhar recursions filter that in O(m) operations a step, not O(m^2).
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.kernel import scan
from ..._numerics.linalg import matvec
from ..._trees import unflatten
from ...data._windowed import AbstractWindowed
from ...filters._chandrasekhar import ARMA, CHANDRASEKHAR
from ...filters._lanes import StepInputs
from ...statespace._innovations import Innovations
from ...statespace._process import Coefficients
from ...statespace._timeline import Grid, LengthTable
from ._process import ComponentsProcess

_RESOLVED = 1e-11
"""The least share of its mean that the moving average's spectrum may have at a frequency which the
sample resolves. Rounding the autocovariances then moves a log-likelihood by less than 1e-5."""


class UnbrokenGrid(Grid):
    """The grid of series that have a value in every period from their first to their last."""

    # It selects another program than a plain grid of the same sizes, so the two must differ.
    def __eq__(self, other: object) -> bool:
        return type(other) is UnbrokenGrid and tuple(self) == tuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((UnbrokenGrid, *self))


def _factors(process: ComponentsProcess, at: Float[np.ndarray, " w"]) -> np.ndarray:
    """The factors of `delta` at these frequencies: the trend's, then one for each harmonic."""
    z = np.exp(-1j * at)
    pairs = (
        1 - 2 * math.cos(f) * z + z * z if f < math.pi else 1 + z for *_, f in process.harmonics
    )
    return np.array([(1 - z) ** process.trend_order, *pairs])


@functools.lru_cache(maxsize=64)
def stationary_form(
    process: ComponentsProcess,
) -> tuple[Float[np.ndarray, " lags"], Float[np.ndarray, "lags count"]]:
    """`delta`, and the matrix from the squared coefficients to the autocovariances.

    Both come from their values on the unit circle. Multiplying many factors out would lose digits.
    """
    lags = process.starts + 1
    at = math.pi * np.arange(2 * lags) / lags
    factors = _factors(process, at)
    gains = abs(factors) ** 2

    def without(i: int) -> np.ndarray:
        return np.delete(gains, i, 0).prod(0)

    spectra = np.zeros((len(at), process.count))
    column = unflatten(process.template(), np.arange(process.count))
    spectra[:, column.irregular] = gains.prod(0) * process.irregular
    spectra[:, column.noise] = gains.prod(0) * process.noise
    if "level" in process.parameters:
        spectra[:, column.level] = without(0) * (2 - 2 * np.cos(at)) ** (process.trend_order - 1)
    spectra[:, column.slope] = without(0) * (process.trend_order > 1)
    for i, (season, _, frequency) in enumerate(process.harmonics):
        # A harmonic's factor leaves (1 - cos(f) B) e + sin(f) B e* of it.
        own = 2 - 2 * math.cos(frequency) * np.cos(at) if frequency < math.pi else 1.0
        spectra[:, column.seasonal[season]] += own * without(i + 1)
    return np.fft.ifft(factors.prod(0))[:lags].real, np.fft.ifft(spectra, axis=0)[:lags].real


def with_differencing(
    plan: Grid | LengthTable, process: ComponentsProcess, data: AbstractWindowed
) -> Grid | LengthTable:
    """An `UnbrokenGrid` if the model and every series suit this filter; else `plan`."""
    if process.cycle or process.p or process.needs_augmenting or not process.starts:
        return plan
    if not data._is_known:
        return plan
    data = jax.device_get(data).broadcast()
    windows, seen, span = data.windows(np), ~np.isnan(data.response(np)), data.span()
    first, last = seen.argmax(-1)[..., None], seen[..., ::-1].argmax(-1)[..., None]
    rows = np.arange(seen.shape[-1])
    offset = np.take_along_axis(np.asarray(windows.low), first, -1) - first
    single = (
        (windows.low == offset + rows) & (windows.high == windows.low + 1) & (windows.scale == 1)
    )
    inside = (rows >= first) & (rows < len(rows) - last) & seen.any(-1, keepdims=True)
    if windows.weights is not None or not span or not (seen & single)[inside].all():
        return plan
    roots = np.array([0.0, *(frequency for *_, frequency in process.harmonics)])
    least = (abs(_factors(process, roots + math.pi / len(rows)).prod(0)) ** 2).min()
    if least < _RESOLVED * (stationary_form(process)[0] ** 2).sum():
        return plan
    return UnbrokenGrid(span, *data.overlap)


class DifferencedWhitener(eqx.Module):
    """What a search needs of a `Whitener`. Its rows begin with the first that counts."""

    process: ComponentsProcess
    first: Int[Array, ""]
    counted: Bool[Array, " n"]
    forward_only: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(process: ComponentsProcess, seen: Bool[Array, " n"]) -> "DifferencedWhitener":
        """That of a series whose `seen` rows are consecutive periods."""
        counted = jnp.arange(len(seen)) < seen.sum() - process.starts
        return DifferencedWhitener(process, seen.argmax(), counted)

    def lay_out(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """The differences of each column."""
        delta, n = stationary_form(self.process)[0], len(columns)
        rows = jnp.pad(jnp.roll(columns, -self.first, 0), ((0, len(delta)), (0, 0)))

        def add(lag: Array, sums: Array) -> Array:
            return sums + jnp.asarray(delta[::-1])[lag] * lax.dynamic_slice_in_dim(rows, lag, n)

        return jnp.where(self.counted[:, None], lax.fori_loop(0, len(delta), add, 0 * columns), 0.0)

    def run(
        self, coefficients: Coefficients, laid_out: Float[Array, "n c"]
    ) -> tuple[Innovations, None]:
        """The innovations of each column."""
        autocovariances = matvec(jnp.asarray(stationary_form(self.process)[1]), coefficients**2)
        start = CHANDRASEKHAR.start(ARMA(None, autocovariances[:, None]), laid_out.shape[1])[1]

        def step(state: tuple, values: Array) -> tuple:
            return CHANDRASEKHAR.step(None, state, StepInputs(values), jnp.ones(1))[:2]

        values, variances = (a[..., 0] for a in scan(step, start, laid_out[..., None])[1])
        values = jnp.where(self.counted[:, None], values, 0.0)
        return Innovations(values, jnp.where(self.counted, variances, 1.0)), None
