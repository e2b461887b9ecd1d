"""Covariance matrices that are never formed: products, bands and draws in linear time."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import pad_axis
from .._limits import MAX_DENSE, check_size
from .._trees import replace, take, unchecked
from .linalg import matmul, safe_sqrt, semidefinite_factor

_KNOWN = 1e-24
"""A variance below this share of the largest is rounding error, and so are its covariances."""


def covariance_root(cov: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """A factor `F F' = cov` of a computed covariance, which may be singular."""
    variances = jnp.diagonal(cov)
    known = variances <= _KNOWN * variances.max()
    return semidefinite_factor(jnp.where(known[:, None] | known, 0.0, cov))


def factor_draws(key: Array, factor: Float[Array, "size rank"], n: int) -> Float[Array, "size n"]:
    """Normal draws with the covariance `factor @ factor.T`."""
    return matmul(factor, jax.random.normal(key, (factor.shape[1], n)))


def normal_draws(key: Array, cov: Float[Array, "size size"], n: int) -> Float[Array, "size n"]:
    """Normal draws with a small covariance, which may be singular."""
    return factor_draws(key, covariance_root(cov), n)


class AbstractCovariance(eqx.Module):
    """A symmetric matrix `S`, known through its action."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows."""

    @property
    def has_quick_band(self) -> bool:
        """Whether a band takes one pass, and not one for each row."""
        return isinstance(self, Chain | OneOf | Widened)

    @abc.abstractmethod
    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        """`S @ columns`."""

    def band(self, width: int) -> Float[Array, "size width"]:
        """`band[t, j] = S[t, t - j]`; entries before the first column are arbitrary."""
        rows = jnp.arange(self.size)[:, None]
        return self.matmul(jnp.eye(self.size))[rows, jnp.maximum(rows - jnp.arange(width), 0)]

    def diagonal(self) -> Float[Array, " size"]:
        """The variances."""
        return self.band(1)[:, 0]

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        """Independent draws of the errors whose covariance this is. Most forms know their law."""
        raise TypeError(
            "these errors are not normal, so their mean and covariance do not determine a draw; "
            "use the model's simulate, or its draws of the regimes"
        )

    def widened(
        self, slopes: Float[Array, "size rank"], inner: Float[Array, "rank rank"]
    ) -> "AbstractCovariance":
        """With an independent normal error `slopes @ u` added, where `u` has covariance `inner`."""
        return Widened(self, slopes, inner)


def dense_draws(key: Array, error: AbstractCovariance, n: int) -> Float[Array, "size n"]:
    """Normal draws by way of the whole matrix, in time cubic in its size."""
    check_size("the number of values to draw from a dense covariance", error.size, MAX_DENSE)
    return normal_draws(key, error.matmul(jnp.eye(error.size)), n)


class Dense(AbstractCovariance):
    """A matrix that is held in full."""

    matrix: Float[Array, "size size"]

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return self.matrix @ columns

    def diagonal(self) -> Float[Array, " size"]:
        return jnp.diagonal(self.matrix)

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        return normal_draws(key, self.matrix, n)


class OfCombinations(Dense):
    """That of `rows @ errors`, whose draws combine those of the errors, normal or not."""

    base: AbstractCovariance
    rows: Float[Array, "size entries"]

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        return self.rows @ self.base.draw(key, n)


class OneOf(AbstractCovariance):
    """`options[which]`, for a batch whose rows have covariances of different forms."""

    options: tuple[AbstractCovariance, ...]
    which: Int[Array, ""]

    @property
    def size(self) -> int:
        return self.options[0].size

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return jnp.stack([one.matmul(columns) for one in self.options])[self.which]

    def band(self, width: int) -> Float[Array, "size width"]:
        return jnp.stack([one.band(width) for one in self.options])[self.which]

    def diagonal(self) -> Float[Array, " size"]:
        return jnp.stack([one.diagonal() for one in self.options])[self.which]

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        return jnp.stack([one.draw(key, n) for one in self.options])[self.which]


class AbstractLinks(eqx.Module):
    """The matrices `L[t]` of a `Chain`."""

    @abc.abstractmethod
    def apply(self, t: Int[Array, ""], columns: Float[Array, "m c"]) -> Float[Array, "m c"]:
        """`L[t] @ columns`."""


class DenseLinks(AbstractLinks):
    """Links that are held in full."""

    matrices: Float[Array, "size m m"]

    def apply(self, t: Int[Array, ""], columns: Float[Array, "m c"]) -> Float[Array, "m c"]:
        return self.matrices[t] @ columns


class Chain(AbstractCovariance):
    """`S[u, t] = left[u] @ L[u] @ ... @ L[t + 1] @ right[t] + factor[u] @ factor[t]` for u >= t.

    The errors of a Kalman smoother have this form; the factor carries estimated constants.
    """

    left: Float[Array, "size m"]
    right: Float[Array, "size m"]
    links: AbstractLinks
    factor: Float[Array, "size rank"]

    @property
    def size(self) -> int:
        return self.left.shape[-2]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        def lower(columns: Array) -> Array:
            def step(carried: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
                t, left, right, row = at
                carried = self.links.apply(t, carried) + right[:, None] * row
                return carried, left @ carried

            init = jnp.zeros((self.left.shape[1], columns.shape[1]))
            return lax.scan(step, init, (jnp.arange(self.size), self.left, self.right, columns))[1]

        below, transpose = jax.vjp(lower, columns)
        twice = (self.left * self.right).sum(1, keepdims=True) * columns
        return below + transpose(columns)[0] - twice + self.factor @ (self.factor.T @ columns)

    def band(self, width: int) -> Float[Array, "size width"]:
        def step(
            carry: tuple[Array, Array], at: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], Array]:
            t, left, right, factor = at
            carried = jnp.column_stack([right, self.links.apply(t, carry[0])[:, :-1]])
            factors = jnp.column_stack([factor, carry[1][:, :-1]])
            return (carried, factors), left @ carried + factor @ factors

        init = (jnp.zeros((self.left.shape[1], width)), jnp.zeros((self.factor.shape[1], width)))
        return lax.scan(step, init, (jnp.arange(self.size), self.left, self.right, self.factor))[1]

    def diagonal(self) -> Float[Array, " size"]:
        return (self.left * self.right).sum(1) + (self.factor**2).sum(1)

    def scaled(self, sigma: Float[Array, ""] | float) -> Self:
        """The covariance of `sigma` times the errors."""
        return replace(self, right=self.right * sigma**2, factor=self.factor * sigma)


class Widened(AbstractCovariance):
    """`base + slopes @ inner @ slopes.T`."""

    base: AbstractCovariance
    slopes: Float[Array, "size rank"]
    inner: Float[Array, "rank rank"]

    @property
    def size(self) -> int:
        return self.slopes.shape[-2]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return self.base.matmul(columns) + self.slopes @ (self.inner @ (self.slopes.T @ columns))

    def band(self, width: int) -> Float[Array, "size width"]:
        left = self.slopes @ self.inner
        added = lax.map(lambda j: (left * jnp.roll(self.slopes, j, 0)).sum(1), jnp.arange(width))
        return self.base.band(width) + added.T

    def diagonal(self) -> Float[Array, " size"]:
        return self.base.diagonal() + (self.slopes @ self.inner * self.slopes).sum(1)

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        # The entries of `u` may differ in their units by any factor.
        size = safe_sqrt(jnp.diagonal(self.inner))
        unit = jnp.where(size == 0, 1.0, size)
        own = normal_draws(jax.random.fold_in(key, 2**31), self.inner / unit / unit[:, None], n)
        return self.base.draw(key, n) + (self.slopes * size) @ own


class Banded(eqx.Module):
    """A matrix `W` whose row `i` holds `weights[i]` from column `first[i]` on."""

    first: Int[Array, " rows"]
    weights: Float[Array, "rows width"]

    def _columns(self, size: int) -> Int[Array, "rows width"]:
        return jnp.minimum(self.first[:, None] + jnp.arange(self.weights.shape[1]), size - 1)

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "rows c"]:
        """`W @ columns`, one diagonal at a time so that memory does not grow with the width."""

        def add(sums: Array, diagonal: tuple[Array, Array]) -> tuple[Array, None]:
            at, weight = diagonal[0], diagonal[1][:, None]
            return sums + weight * jnp.where(weight != 0, columns[at], 0.0), None

        init = jnp.zeros((len(self.first), columns.shape[1]))
        return lax.scan(add, init, (self._columns(len(columns)).T, self.weights.T))[0]

    def transpose_matmul(self, rows: Float[Array, "rows c"], size: int) -> Float[Array, "size c"]:
        """`W.T @ rows`."""

        def add(sums: Array, diagonal: tuple[Array, Array]) -> tuple[Array, None]:
            return sums.at[diagonal[0]].add(diagonal[1][:, None] * rows), None

        init = jnp.zeros((size, rows.shape[1]))
        return lax.scan(add, init, (self._columns(size).T, self.weights.T))[0]

    def quadratic(self, band: Float[Array, "size width"]) -> Float[Array, " rows"]:
        """The diagonal of `W S W'`, from a band of `S`."""
        width = self.weights.shape[1]
        lags = jnp.arange(width)

        def add(sums: Array, diagonal: tuple[Array, Array, Array]) -> tuple[Array, None]:
            j, at, weight = diagonal
            earlier = jnp.where(lags <= j, self.weights[:, jnp.maximum(j - lags, 0)], 0.0)
            return sums + weight * (earlier * band[at] * jnp.where(lags > 0, 2, 1)).sum(1), None

        diagonals = (lags, self._columns(len(band)).T, self.weights.T)
        return lax.scan(add, jnp.zeros(len(self.first)), diagonals)[0]


class Mapped(AbstractCovariance):
    """`W S W'` for a banded `W`."""

    base: AbstractCovariance
    matrix: Banded

    @property
    def size(self) -> int:
        return self.matrix.first.shape[-1]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        spread = self.matrix.transpose_matmul(columns, self.base.size)
        return self.matrix.matmul(self.base.matmul(spread))

    def diagonal(self) -> Float[Array, " size"]:
        rows, width = self.matrix.weights.shape
        if width <= rows and self.base.has_quick_band:
            return self.matrix.quadratic(self.base.band(width))

        def variance(row: Array) -> Array:
            spread = Banded(*take((self.matrix.first, self.matrix.weights), row[None]))
            column = spread.transpose_matmul(jnp.ones((1, 1)), self.base.size)
            return (column * self.base.matmul(column)).sum()

        # Each row takes a column as long as the base, so only some are held at a time.
        return lax.map(variance, jnp.arange(rows), batch_size=min(rows, 64))

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        return self.matrix.matmul(self.base.draw(key, n))


class Scaled(AbstractCovariance):
    """`D S D` for the diagonal matrix `D` of `factors`."""

    base: AbstractCovariance
    factors: Float[Array, " size"]
    medians: Float[Array, " size"] | None = None
    """If given, the errors are `medians * exp(e) - factors`, of which this is the first order.
    Where a median is zero they stay normal."""

    @property
    def size(self) -> int:
        return self.factors.shape[-1]

    @property
    def has_quick_band(self) -> bool:
        return self.base.has_quick_band

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return self.factors[:, None] * self.base.matmul(self.factors[:, None] * columns)

    def band(self, width: int) -> Float[Array, "size width"]:
        earlier = jnp.maximum(jnp.arange(self.size)[:, None] - jnp.arange(width), 0)
        return self.base.band(width) * self.factors[:, None] * jnp.asarray(self.factors)[earlier]

    def diagonal(self) -> Float[Array, " size"]:
        return self.base.diagonal() * self.factors**2

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        errors = self.base.draw(key, n)
        if self.medians is None:
            return self.factors[:, None] * errors
        medians, factors = self.medians[:, None], self.factors[:, None]
        levels = medians * jnp.exp(jnp.where(medians == 0, 0.0, errors))
        return jnp.where(medians == 0, factors * errors, levels - factors)


class Slice(AbstractCovariance):
    """The rows and columns `[start, stop)` of `base`."""

    base: AbstractCovariance
    start: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def has_quick_band(self) -> bool:
        return self.base.has_quick_band

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        padded = jnp.pad(columns, ((self.start, self.base.size - self.stop), (0, 0)))
        return self.base.matmul(padded)[self.start : self.stop]

    def band(self, width: int) -> Float[Array, "size width"]:
        return self.base.band(width)[self.start : self.stop]

    def diagonal(self) -> Float[Array, " size"]:
        return self.base.diagonal()[self.start : self.stop]

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        return self.base.draw(key, n)[self.start : self.stop]

    def widened(
        self, slopes: Float[Array, "size rank"], inner: Float[Array, "rank rank"]
    ) -> AbstractCovariance:
        return replace(self, base=self.base.widened(self.uncut(slopes, 0), inner))

    def uncut(self, values: Array, axis: int = -1) -> Array:
        """Values for these rows, with zeros for the other rows of `base`."""
        return pad_axis(values, axis, self.start, self.base.size - self.stop)


def unsliced(matrix: AbstractCovariance) -> tuple[AbstractCovariance, int]:
    """The matrix that this one was cut from, or else itself, and its first row there."""
    return (matrix.base, matrix.start) if isinstance(matrix, Slice) else (matrix, 0)


def sliced(matrix: AbstractCovariance, start: int, stop: int) -> Slice:
    """The rows and columns `[start, stop)`, as a single slice of an uncut matrix."""
    base, first = unsliced(matrix)
    return unchecked(Slice, base, first + start, first + stop)


def scaled(
    matrix: AbstractCovariance,
    factors: Float[Array, "*batch size"],
    medians: Float[Array, "*batch size"] | None = None,
) -> AbstractCovariance:
    """`Scaled` beneath any slice, so that slices of all lengths go on sharing their shapes."""
    if not isinstance(matrix, Slice):
        return Scaled(matrix, factors, medians)
    whole = jax.tree.map(matrix.uncut, (factors, medians))
    return replace(matrix, base=unchecked(Scaled, matrix.base, *whole))
