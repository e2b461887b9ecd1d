"""The estimate behind `balance`: the scale of the errors, least squares, and positive values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._compile import compiled
from ..._numerics.covariance import Chain
from ..._numerics.interior_point import above_floor
from ..._numerics.scalar_search import Scalar, maximise
from ..._trees import replace
from ...data._aggregated import Aggregated
from ...estimation._portmanteau import ChiSquaredTest
from ...models._projection import Projection, projection
from ._combine import compatibility
from ._reconciliation import Discrepancies, Reconciled, RunningTotals, reconcile

Values = Float[Array, "periods n"]

_FLOORS = (0.01, 0.0)
"""The least share of its preliminary value that a value keeps, as in `disaggregate`; and the share
to try if the constraints do not allow that, as a total of zero does not."""

_RANGE = 1e3
"""How far the scale of the unstated errors is sought on either side of its pro-rata estimate."""

_ROUNDING = 1e-9
"""A miss below this share of the terms behind it is rounding error."""

_STALLED = 1e-5
"""A miss above this share is not the search's imprecision, but its failure."""

_GAP = 1e-15
"""The search's precision. Small series add little to a criterion that large ones dominate."""

_KNOWN = 1e-12
"""A value with less than this share of its variance left is fixed by the constraints."""


class Accounts(NamedTuple):
    """Preliminary values, their errors and their constraints."""

    values: Values
    se: Values
    """NaN where it is not stated."""
    rho: Float[Array, " n"]
    correlation: Float[Array, "n n"]
    identities: Float[Array, "r n"]
    equals: Float[Array, "periods r"]
    totals: Aggregated | None
    offset: Int[Array, ""]
    """The period in which the first window of `totals` starts."""
    tolerance: Scalar | None
    positive: Bool[Array, " n"] | None


class BalancedAccounts(NamedTuple):
    """The estimate, and what stands against it. It is NaN if anything does."""

    estimate: Projection
    adjustment: Values
    test: ChiSquaredTest
    missed: Float[Array, "periods rows"]
    conflict: Float[Array, "periods rows"]
    """By how much a row disagrees with the others, where that is not tolerated."""
    raised: Bool[Array, "periods n"]
    stuck: Int[Array, ""]
    """The flat position of a value that could not be kept positive, or -1."""


def _running(
    totals: Aggregated, values: Array, se: Array, offset: Array
) -> tuple[RunningTotals, Discrepancies]:
    """The running total of one series, and its discrepancy at the end of each window."""
    windows, x, periods = totals.windows().shifted(offset), totals.response(), len(values)
    _, weight, opens = windows.layout(periods, 1)
    size = windows._replace(weights=None if totals.weights is None else jnp.abs(totals.weights))
    sums = size.observe(jnp.column_stack([jnp.abs(values), se]))
    gap = x - windows.observe(values[:, None])[:, 0]
    ends = jnp.where(jnp.isnan(x), periods, windows.stop - 1)

    def at_ends(rows: Array) -> Array:
        return jnp.zeros(periods, rows.dtype).at[ends].set(rows, mode="drop")

    # A window past the end, which only traced lengths can cause, must not pass for missing.
    fault = jnp.where((~jnp.isnan(x) & (windows.stop > periods)).any(), jnp.nan, 0.0)
    gaps = Discrepancies(at_ends(gap) + fault, at_ends(sums[:, 0]), at_ends(sums[:, 1]))
    return RunningTotals(1.0 - opens[:, 0], weight[:, 0], at_ends(~jnp.isnan(x))), gaps


def _discrepancies(
    accounts: Accounts, values: Values, se: Values
) -> tuple[RunningTotals | None, Discrepancies]:
    """How far `values` are from each constraint."""
    identities, equals, weights = (
        accounts.identities,
        accounts.equals,
        jnp.abs(accounts.identities).T,
    )
    magnitude = jnp.abs(equals) + jnp.abs(values) @ weights
    gaps = Discrepancies(equals - values @ identities.T, magnitude, se @ weights)
    if accounts.totals is None:
        return None, gaps
    running, more = jax.vmap(_running, (0, 1, 1, None), 1)(
        accounts.totals, values, se, accounts.offset
    )
    return running, jax.tree.map(lambda *parts: jnp.hstack(parts), gaps, more)


def _reconciled(accounts: Accounts, se: Values) -> Reconciled:
    errors, relax = (se, accounts.rho, accounts.correlation), accounts.tolerance is not None
    return reconcile(
        *errors, accounts.identities, *_discrepancies(accounts, accounts.values, se), relax
    )


def _scale(found: Reconciled) -> Scalar:
    """The maximum-likelihood estimate of a factor that is common to all standard errors."""
    return jnp.sqrt(found.squares.sum() / jnp.maximum(found.rank.sum(), 1))


def _roots(values: Values) -> Values:
    """`sqrt(abs(values))`, with a finite derivative at zero."""
    return jnp.sqrt(jnp.abs(values) + (values == 0)) * (values != 0)


def _standard_errors(accounts: Accounts, search: bool) -> Values:
    """The stated ones, and for the others a factor times the root of the value's size.

    With `search` the factor maximises the likelihood of the discrepancies. Otherwise it is 1.
    """
    roots, unstated = _roots(accounts.values), jnp.isnan(accounts.se)
    if not search:
        return jnp.where(unstated, roots, accounts.se)
    pro_rata = _scale(_reconciled(accounts, roots * (accounts.se != 0)))

    def errors(log_factor: Scalar) -> Values:
        return jnp.where(unstated, pro_rata * jnp.exp(log_factor) * roots, accounts.se)

    rank = _reconciled(accounts, errors(jnp.zeros(()))).rank.sum()

    def loglik(log_factor: Scalar) -> Scalar:
        found = _reconciled(accounts, errors(log_factor))
        # If some errors vanish beside others, rows pass for redundant and leave the likelihood.
        return jnp.where(
            found.rank.sum() < rank, -1e100, -(found.squares + found.log_det).sum() / 2
        )

    edge = jnp.log(_RANGE)
    return errors(maximise(loglik, -edge, edge, 3))


def _kept_positive(
    accounts: Accounts, bounded: Bool[Array, " n"], se: Values, found: Reconciled
) -> tuple[Values, Bool[Array, "periods n"], Int[Array, ""]]:
    """The least-squares values that are not negative, which ones would be, and `stuck`."""
    values, mean = accounts.values, accounts.values + found.change
    sizes, unit = jnp.abs(values) + jnp.abs(found.change), jnp.where(se > 0, se, 1.0)
    negative = bounded & (mean < -_ROUNDING * sizes)
    # Series may differ in size by many digits, so the search is in units of each value's error.
    variances = found.error.diagonal().reshape(mean.shape)
    movable = variances > _KNOWN * unit**2
    unit = lax.stop_gradient(jnp.sqrt(jnp.where(movable, variances, unit**2)))
    left, right = (part / unit.reshape(-1, 1) for part in (found.error.left, found.error.right))
    error: Chain = replace(found.error, left=left, right=right)
    lowest = jnp.where(negative & movable, -mean / unit, 0.0).max()
    unit = lax.stop_gradient(unit * jnp.maximum(jnp.maximum(lowest, _scale(found)), 1e-100))
    before = _discrepancies(accounts, mean, se)[1]

    def without_negative_zeros(result: Values) -> Values:
        """Only rounding errors are lost here, or else the result no longer `meets`."""
        return jnp.where(bounded, jnp.maximum(result, 0.0), result)

    def meets(result: Values, share: float) -> Bool[Array, ""]:
        now = _discrepancies(accounts, result, sizes)[1]
        return (jnp.abs(now.gap - before.gap) <= share * (now.magnitude + now.size)).all()

    def search(share: Scalar) -> tuple[Values, Int[Array, ""]]:
        floor = share * jnp.maximum(values, 0.0)
        floor = jnp.where(mean > 0, jnp.minimum(floor, mean / 2), floor)
        # Values that must all be zero have no interior, so each floor is a hair lower.
        floor = floor / unit - 1e-11
        # A value that is not bounded gets a floor that it will not reach.
        far = -1e4 * (1 + (jnp.abs(mean) + (-mean * negative).max()) / unit)
        floor, centre = jnp.where(bounded & movable, floor, far).ravel(), (mean / unit).ravel()
        moved = above_floor(centre, error, floor, jnp.maximum(centre, floor + 1), _GAP)
        result = jnp.where(se > 0, unit * moved.reshape(mean.shape), mean)
        slack = jnp.where(movable, (moved - floor).reshape(mean.shape), jnp.inf)
        slack = jnp.where(negative & ~movable, -1.0, slack)
        result = without_negative_zeros(result)
        # Where no solution exists, the search stalls far from the constraints. Otherwise it is off
        # by the rounding of the covariance, which a second, pro-rata balancing removes.
        near = meets(result, _STALLED)
        result += _reconciled(accounts._replace(values=result), _roots(result) * (se > 0)).change
        result = without_negative_zeros(result)
        solved = near & meets(result, _ROUNDING)
        return result, jnp.where(solved, -1, jnp.argmin(slack))

    def attempt(last: tuple[Values, Array], share: Scalar) -> tuple[tuple[Values, Array], None]:
        return lax.cond(last[1] >= 0, search, lambda _: last, share), None

    start = (
        without_negative_zeros(mean),
        jnp.where(negative.any(), 0, -1).astype(int),
    )
    result, stuck = lax.scan(attempt, start, jnp.array(_FLOORS))[0]
    return result, negative, stuck


@compiled
def balance_accounts(accounts: Accounts, stated: bool, search: bool) -> BalancedAccounts:
    """Balance the accounts.

    Args:
        stated: Whether every standard error is.
        search: Whether some are and others are not. Zeros do not count, since they have no scale.
    """
    se = _standard_errors(accounts, search)
    found = _reconciled(accounts, se)
    conflict, change = found.conflict, found.change
    if accounts.tolerance is not None:
        beyond = jnp.abs(found.missed).max(1) > accounts.tolerance * (1 + 1e-6)
        conflict = conflict * beyond[:, None]
    mean, raised, stuck = accounts.values + change, jnp.zeros(change.shape, bool), jnp.array(-1)
    if accounts.positive is not None:
        mean, raised, stuck = _kept_positive(accounts, accounts.positive, se, found)
        change = mean - accounts.values
    usable = jnp.where((conflict != 0).any() | (stuck >= 0), jnp.nan, 1.0)
    error = found.error if stated or search else found.error.scaled(usable * _scale(found))
    test = compatibility((usable if stated else jnp.nan) * found.squares.sum(), found.rank.sum())
    missed = found.missed * (found.conflict != 0).any(1, keepdims=True)
    return BalancedAccounts(
        projection(usable * mean, error), usable * change, test, missed, conflict, raised, stuck
    )
