"""`combine`: an estimate revised by linear restrictions, with the compatibility test."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._compile import compiled
from ..._limits import MAX_DENSE, check_size
from ..._numerics.covariance import Dense
from ..._precision import require_x64
from ..._trees import array_module, is_traced, replace, to_host, when_known
from ..._typing import ForeignFrame, Numbers
from ...data._checks import as_floats, refuse_where, require_finite
from ...data._dates import Dates
from ...data._frames import as_series, is_pandas
from ...estimation._portmanteau import ChiSquaredTest, chi_squared_test
from ...models._projection import Projection, projection
from .._common import AbstractResult, extend
from ._conditioning import Adjusted, Elimination, eliminate

_CHECKED_SIDE = 2000
"""Larger covariance matrices are not searched for negative eigenvalues."""


class AbstractTested(AbstractResult):
    """A projection with a test that its sources of information agree."""

    _: dataclasses.KW_ONLY
    statistic: Float[Array, "*batch"]
    df: Int[Array, "*batch"]
    pvalue: Float[Array, "*batch"]

    def _remarks_on_frame(self) -> list[str]:
        if self._batch or np.isnan(self.statistic):
            return []
        return [f"compatibility: {self.statistic:.4g} on {self.df} df, p = {self.pvalue:.3g}"]

    def __repr__(self) -> str:
        test = ""
        if not self._batch and not is_traced(self.statistic):
            test = f", statistic={self.statistic:.4g}, df={self.df}, pvalue={self.pvalue:.3g}"
        return f"{type(self).__name__}(shape={self.mean.shape}{test})"


class Combined(AbstractTested):
    """A `Projection` that uses the restrictions, and their compatibility test.

    Attributes:
        df: The number of restrictions that are not redundant.
        redundant: Which restrictions the earlier ones imply.
    """

    _: dataclasses.KW_ONLY
    redundant: Bool[Array, "*batch m"]


class Restrictions(NamedTuple):
    """`y = C z + u`, where `u` has covariance `noise`."""

    C: Float[Array, "m entries"]
    y: Float[Array, " m"]
    noise: Float[Array, "m m"]


class Conflict(NamedTuple):
    """What is needed to say why restrictions cannot be used."""

    rows: Elimination
    gap: Float[Array, " m"]
    contradicted: Bool[Array, " m"]
    undetermined: Bool[Array, " m"]


def compatibility(statistic: Array, df: Array) -> ChiSquaredTest:
    """A chi-squared test. With no degree of freedom, nothing speaks against the hypothesis."""
    pvalue = chi_squared_test(statistic, jnp.maximum(df, 1)).pvalue
    return ChiSquaredTest(statistic, df, jnp.where(df > 0, pvalue, 1 + 0 * statistic))


def compare_restrictions(
    prior: Projection, given: Restrictions
) -> tuple[Float[Array, "entries m"], Conflict]:
    """`S C'`, and how the restrictions stand to the prior and to each other."""
    C, y, noise = given
    cross, weights = prior._error.matmul(C.T), jnp.abs(C)
    size = weights @ jnp.sqrt(jnp.abs(prior._error.diagonal())) + jnp.sqrt(jnp.diagonal(noise))
    rows, gap = eliminate(C @ cross + noise, size), y - C @ prior._centre
    contradicted = rows.contradicted(gap, jnp.abs(y) + weights @ jnp.abs(prior._centre))
    # A row may weigh undetermined values only so that what is unknown in them cancels.
    undetermined = jnp.abs(C @ prior._loose).sum(1) > 1e-9 * (weights @ prior._reach)
    return cross, Conflict(rows, gap, contradicted, undetermined)


def revised(prior: Projection, change: Array, added: Array, removed: Array) -> Projection:
    """`prior` moved by `change`, with `diag(added) - removed removed'` added to its covariance."""
    centre = (prior._centre + change).reshape(prior.mean.shape)
    return projection(centre, Adjusted(prior._error, added, removed), prior._loose, prior._reach)


@compiled
def apply_rule(prior: Projection, given: Restrictions) -> tuple[Combined, Conflict]:
    """The rule for one series. Restrictions that cannot be used make the result NaN."""
    cross, conflict = compare_restrictions(prior, given)
    usable = jnp.where((conflict.contradicted | conflict.undetermined).any(), jnp.nan, 1.0)
    root = usable * conflict.rows.root
    factor, white = cross @ root.T, root @ conflict.gap
    found = revised(prior, factor @ white, jnp.zeros(len(cross)), factor)
    test = compatibility(white @ white, conflict.rows.rank)._asdict()
    return extend(Combined, found, redundant=conflict.rows.precision == 0, **test), conflict


@when_known
def refuse_conflict(
    conflict: Conflict, y: Float[Array, " m"], labels: Sequence[str] | None = None
) -> None:
    """Raise at the first restriction that cannot be used."""
    labels = labels or [f"row {i} of C" for i in range(len(y))]
    if conflict.undetermined.any():
        name = labels[int(np.argmax(conflict.undetermined))]
        raise ValueError(f"{name} restricts values that the data leave undetermined")
    if conflict.contradicted.any():
        i = int(np.argmax(conflict.contradicted))
        contrast = conflict.rows.contrasts[i]
        share = np.abs(contrast) * conflict.rows.size
        others = [labels[j] for j in np.flatnonzero(share[:i] > 1e-6 * share.max()).tolist()]
        source = ", ".join(others[:6]) + ", ..." * (len(others) > 6) or "what is known exactly"
        raise ValueError(
            f"{labels[i]} contradicts {source}: it asks for {y[i]:.12g} where "
            f"{y[i] - contrast @ conflict.gap:.12g} is implied. Drop one, or give them noise="
        )


def check_covariance(name: str, given: Numbers | None, side: int) -> Float[Array, "side side"]:
    """A covariance matrix, from one variance, a variance for each entry, or the whole."""
    cov = as_floats(name, given)
    if cov.shape not in ((), (side,), (side, side)):
        raise ValueError(f"{name} must have shape ({side}, {side}) or ({side},); got {cov.shape}")
    require_finite(name, cov)
    if cov.ndim < 2:
        refuse_where(cov < 0, name, cov, "not be negative")
        check_size(f"the side of {name}", side, MAX_DENSE)
        return cov * np.eye(side)
    _check_semidefinite(name, cov)
    return (cov + cov.T) / 2


@when_known
def _check_semidefinite(name: str, cov: Float[Array, "side side"]) -> None:
    # The variance of a value that is known exactly may be a rounding error of either sign.
    variances = np.abs(np.diagonal(cov))
    scale = np.sqrt(variances + 1e-7 * variances.max() + 1e-300)
    unit = cov / scale / scale[:, None]
    refuse_where(np.abs(unit - unit.T) > 1e-6, name, cov, "be symmetric")
    lowest = np.linalg.eigvalsh(unit)[0] if len(cov) <= _CHECKED_SIDE else np.diagonal(unit).min()
    if lowest < -1e-6:
        raise ValueError(f"{name} must be positive semi-definite, but has a negative eigenvalue")


def check_restrictions(
    rows: Numbers,
    targets: Numbers,
    noise: Numbers | None,
    entries: int,
    batch: tuple[int, ...] = (),
) -> Restrictions:
    """Checked arrays. A vector `C` is one row, and `y` gets the leading axes `batch`."""
    C, y = as_floats("C", rows), as_floats("y", targets)
    xp = array_module(C, y)
    if C.ndim == 1:
        C, y = C[None], y[..., None] if y.shape == batch else y
    if C.ndim != 2 or C.shape[1] != entries or not len(C):
        raise ValueError(f"C must have {entries} columns and at least one row; got shape {C.shape}")
    check_size("the number of rows of C", len(C), MAX_DENSE)
    y = y[None] if y.ndim == 0 else y
    if y.shape not in ((len(C),), (*batch, len(C))):
        raise ValueError(f"y must have one value for each of {len(C)} rows of C; got {y.shape}")
    for name, values in (("C", C), ("y", y)):
        require_finite(name, values)
    noise = check_covariance("noise", 0.0 if noise is None else noise, len(C))
    return Restrictions(C, xp.broadcast_to(y, (*batch, len(C))), noise)


def labels_of(p: Projection) -> dict[str, Any]:
    """The fields of a projection that only label it."""
    return {name: getattr(p, name) for name in ("dates", "origin", "columns", "in_logs")}


def unlabelled(p: Projection) -> Projection:
    """The numbers alone, since labels would force a new compilation."""
    return extend(Projection, p, dates=None, origin=0, columns=None, in_logs=False, _skew=None)


@compiled
def dense_projection(mean: Array, cov: Array) -> Projection:
    """A projection from its mean and covariance."""
    return projection(mean, Dense(cov))


def combine(
    mean: Numbers | Projection | ForeignFrame,
    cov: Numbers | None,
    C: Numbers,
    y: Numbers,
    *,
    noise: Numbers | None = None,
) -> Combined:
    """The best linear estimate of `z`, from a first estimate and restrictions `y = C z + u`.

    With `S = cov`, `V = C S C' + noise` and `r = y - C mean`,

        estimate   = mean + S C' V^-1 r                                       (2.3)
        covariance = S - S C' V^-1 C S                                        (2.4)
        statistic  = r' V^-1 r                                                (2.9)

    in Guerrero and Pena's numbers. The statistic is chi-squared if the two sources agree.
    Redundant rows are accepted. Contradictory ones raise, or give NaN under `jit` and `vmap`.

    Args:
        mean: The first estimate; or a `Projection`, with `cov=None`, whose covariance is then
            never formed.
        cov: The covariance of its errors, or their variances. It may be singular.
        C: One row for each restriction.
        y: What each row should give.
        noise: The covariance of `u`, or its variances. By default the restrictions are exact.
    """
    require_x64()
    if isinstance(mean, Projection):
        if cov is not None or mean._batch:
            raise ValueError("a Projection must be of one series, and come with cov=None")
        prior, labels = unlabelled(mean), labels_of(mean)
    else:
        series = as_series(mean)
        labels = {"dates": Dates(series.index)} if is_pandas(series, "Series") else {}
        values = as_floats("mean", series)
        if values.ndim != 1 or not values.size:
            raise ValueError(f"mean must be a vector (use vmap for a batch); got {values.shape}")
        require_finite("mean", values)
        prior = dense_projection(values, check_covariance("cov", cov, len(values)))
    given = check_restrictions(C, y, noise, prior._error.size)
    found, conflict = to_host(apply_rule(prior, given))
    refuse_conflict(conflict, given.y)
    if isinstance(mean, Projection) and mean._skew and not mean.in_logs:
        # Positive values keep their kind of band, unless a restriction says otherwise.
        skew = mean._skew._replace(law=mean._skew.law * ~(found._centre < 0))
        found = replace(found, _skew=skew)
    return replace(found, **labels)
