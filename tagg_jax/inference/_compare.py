"""The likelihood-ratio test of nested fits."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import Either
from .._trees import flatten, is_tracing, replace, require_known, when_known
from .._typing import Executor, PathLike
from .._warnings import FitWarning, warn
from ..batch._batch import Ragged
from ..batch._names import label
from ..batch._scheduler import scheduled
from ..data._aggregated import Aggregated
from ..data._base import AbstractData
from ..data._mixed import MixedFrequency
from ..data._multivariate import Multivariate
from ..data._sampled import Sampled
from ..estimation._fit import Fit
from ..estimation._portmanteau import ChiSquaredTest, chi_squared_test
from ..estimation._summary import OWN_MEANS
from ..statespace._windows import mixed_spans, weighted_span
from ._null import Replicas, check_null, null_draws, refitted, rows_of, simulated_pvalue
from ._parameter_space import ParameterSpace

_SLACK = 1e-4
"""Convergence error that two equal optima may show."""

_IRREGULAR = (
    "the null lies on a boundary or leaves parameters unidentified, so the chi-squared p-value may "
    "be far off"
)


def _observed(data: AbstractData, windows: bool) -> list[Either]:
    """The values of one series in order of time and, with `windows`, how each was observed."""
    if isinstance(data, Sampled):
        seen = ~np.isnan(data.table)
        rows, columns = np.nonzero(seen)
        where = [data.t[rows] - data.t[rows[:1]], data.span[seen], np.array(data.how)[columns]]
        return [data.table[seen], *(where if windows else ())]
    if isinstance(data, Multivariate):
        rows, columns = np.nonzero(~np.isnan(data.x))
        hows = np.array(data.hows)[columns]
        where = [rows - rows[:1], hows, np.where(hows == "last", 1, data.k[rows, columns])]
        return [data.x[rows, columns], *where]
    if not isinstance(data, Aggregated | MixedFrequency):
        values = np.ravel(data.values)
        return [values[~np.isnan(values)]]
    x, weights = np.asarray(data.x), getattr(data, "weights", None)
    if isinstance(data, Aggregated):
        x, stop = np.where(data.k > 0, x, np.nan), np.cumsum(data.k)
        low, high, scale = weighted_span(stop - data.k, stop, data.how)
    else:
        x = np.where(data.dropped, np.nan, x)
        low, high, scale = mixed_spans(data.start, data.stop, data.kind)
    order = np.lexsort((low, high))
    order = order[~np.isnan(x[order])]
    origin = low[order[:1]]
    where = [low[order] - origin, high[order] - origin, scale[order]]
    if weights is not None:
        where.append(weights[order, : (high - low).max()])
    return [x[order], *(where if windows else ())]


def _series(data: AbstractData | Ragged) -> Sequence[AbstractData]:
    if isinstance(data, Ragged):
        return data.series
    return [data] if data.batch_size is None else [data.select(i) for i in range(data.batch_size)]


def _first_difference(small: Fit, large: Fit) -> int | None:
    """The first series in which the data of two fits differ. Regressors belong to the model."""
    a, b = jax.device_get((small.data, large.data))
    if a is b:
        return None
    if type(a) is type(b) and not isinstance(a, Ragged):
        bare = (d.unlabelled() for d in (a, b))
        (first, form), (second, other) = map(jax.tree.flatten, bare)
        same = functools.partial(np.array_equal, equal_nan=True)
        if form == other and all(map(same, first, second)):
            return None
    # Families may differ in what they take for the window of a value, as HiddenK and ARIMA do.
    windows = type(small.model) is type(large.model)
    for at, pair in enumerate(zip(_series(a), _series(b), strict=True)):
        first, second = (_observed(one, windows) for one in pair)
        alike = len(first) == len(second) and all(map(np.array_equal, first, second))
        if not alike or len({getattr(one, "in_logs", False) for one in pair}) > 1:
            return at
    return None


@when_known
def _check_comparable(
    small: Fit, large: Fit, same_nobs: Bool[ArrayLike, "..."], nested: Bool[Array, "..."]
) -> None:
    """Refuse fits whose likelihoods are those of different data."""
    if (at := _first_difference(small, large)) is not None:
        raise ValueError(
            "small and large were fitted to different data: the values, their order or their "
            f"windows differ{f' in series {at}' * np.ndim(small.loglik)}"
        )
    if not np.all(same_nobs):
        raise ValueError(
            "small and large count different observations (nobs), as when their differencing "
            "or presample differs, so their likelihoods cannot be compared"
        )
    if not np.all(nested):
        warn(
            "the larger model fits worse: it does not nest the smaller, or it stopped at a "
            "local optimum; refit it with init= or more starts",
            FitWarning,
        )


def _irregular(small: Fit, large: Fit) -> bool:
    """Whether the null lies on a boundary of the larger model, or leaves it unidentified."""
    if np.any(large.boundary | large.unidentified):
        return True
    structure = (("regimes", 1), ("noise", False), ("factors", 0))
    if any(getattr(small.model, *one) != getattr(large.model, *one) for one in structure):
        return True
    held = np.array(small._fixed)
    if small.model != large.model or len(held) != len(large._fixed) or not small.converged.any():
        return False
    one = small[int(np.argmax(small.converged))] if small._batched else small
    values = np.asarray(flatten(one.params))
    if large._box and (held & (values == np.array(large._box))).any():
        return True
    # Bounds lie at 0 and 1. A step beyond one is not valid.
    edges = np.eye(len(held))[held & ~np.array(large._fixed) & np.isin(abs(values), (0, 1))]
    steps = np.concatenate([edges, -edges]) * 1e-5
    return bool(len(steps)) and not ParameterSpace(one).contains(values + steps)[steps != 0].all()


def _null_statistics(
    small: Fit, large: Fit, reps: int, seed: int
) -> Float[np.ndarray, "*batch reps"]:
    """The statistics of series that are drawn from `small`, and fitted both ways."""

    def statistic(drawn: Replicas) -> Float[np.ndarray, " rows"]:
        null, before = drawn.truth, rows_of(small, drawn.series).data
        wide = rows_of(large, drawn.series)
        if type(wide.data) is not type(before) or wide.data.values.shape != before.values.shape:
            raise ValueError("reps needs the data of small and large in containers of one form")
        if getattr(wide.data, "drivers", ()) != getattr(before, "drivers", ()):
            raise ValueError("the drivers of large follow the data; test them with clock_test")
        # The larger model keeps its own regressors.
        changed = {
            name: array
            for name in before.ranks
            if (array := getattr(null.data, name)) is not None
            and not np.array_equal(array, getattr(before, name), equal_nan=True)
        }
        gain = (
            refitted(wide, replace(wide.data, **changed)).loglik - refitted(null, null.data).loglik
        )
        return np.where(2 * gain < _SLACK, 0.0, 2 * gain)

    return null_draws(small, statistic, reps, seed)[..., 0]


def _pooled_test(small: Fit, large: Fit, reps: int) -> ChiSquaredTest:
    """One test of all series together, where either fit is pooled."""
    for name, fit in (("small", small), ("large", large)):
        if fit._pooling and fit._pooling.restricted:
            raise ValueError(
                f"{name} maximises a restricted likelihood, but this test needs the maxima of the "
                "plain one; fit without restricted=, or use the estimates' standard errors"
            )
        if fit._pooling and not fit._is_whole_pool:
            raise ValueError(
                f"{name} is only a part of a pooled fit, or has been updated, so its likelihood is "
                "not at a maximum; test the whole batch as it was fitted"
            )
    if reps:
        raise ValueError("reps refits each series alone, so it cannot test a pooled fit")
    counted = np.isfinite(small.loglik)
    if (differ := counted != np.isfinite(large.loglik)).any():
        raise ValueError(
            f"series {label(small.names, int(differ.argmax()))!r} failed in only one of small and "
            "large; fit both to the series that suit both"
        )
    sizes = [round(counted.sum() * sum(fit._charged)) for fit in (large, small)]
    if sizes[0] <= sizes[1]:
        raise ValueError(
            f"large must have more free parameters than small; they have {sizes[0]} and {sizes[1]}"
        )
    statistic = 2 * np.sum(large.loglik - small.loglik, where=counted)
    nested = statistic >= -_SLACK
    _check_comparable(small, large, np.all((small.nobs == large.nobs)[counted]), nested)
    test = chi_squared_test(
        jnp.asarray(max(statistic, 0.0) if nested else statistic), sizes[0] - sizes[1]
    )
    valid = nested and (small.converged & large.converged)[counted].all()
    test = test._replace(pvalue=jnp.where(valid, test.pvalue, jnp.nan))
    doubts = {
        _IRREGULAR: _irregular(small, large),
        "large frees parameters in every series, and the small error of each one's test adds up, "
        "so short series reject too often": large._charged[0] > small._charged[0],
        OWN_MEANS: bool(large._pooling and large._pooling.biased),
    }
    test.messages = tuple(text for text, holds in doubts.items() if holds)
    return test


@scheduled
def lr_test(
    small: Fit,
    large: Fit,
    *,
    reps: int = 0,
    seed: int = 0,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> ChiSquaredTest:
    """Test a restricted fit against one that nests it, on the same data; batches row by row.

    The statistic is `2 (large.loglik - small.loglik)`. Its chi-squared distribution does not hold
    if the restriction lies on a boundary or leaves parameters unidentified. The p-value is NaN
    where a fit did not converge, or where the larger model fits worse. A prior is refused.
    If either fit is pooled, there is one test of all series together.

    Args:
        small: The fit under the null, or a batch of them.
        large: The fit that nests it, or a batch of as many.
        reps: Series to simulate from `small` for the p-value, which then holds on a boundary and
            for one regime against two. Both models are refitted with the default options.
        executor, checkpoint, progress: As in `fit_many`.
    """
    if not isinstance(small, Fit) or not isinstance(large, Fit):
        raise TypeError("small and large must be results of fit or fit_many")
    if small._prior is not None or large._prior is not None:
        raise ValueError(
            f"{'small' if small._prior else 'large'} was fitted with a prior, but a "
            "likelihood-ratio test needs the maxima of the likelihood; fit without prior="
        )
    if np.shape(small.loglik) != np.shape(large.loglik):
        raise ValueError("small and large must hold the same number of series")
    reps, seed = check_null(reps, seed)
    if small._pooling or large._pooling:
        require_known(small, large, because="pooled fits cannot be tested under jit, grad or vmap")
        return _pooled_test(small, large, reps)
    if large.df <= small.df:
        raise ValueError(
            f"large must have more free parameters than small; they have {large.df} and {small.df}"
        )
    statistic = 2 * (large.loglik - small.loglik)
    comparable, nested = small.nobs == large.nobs, ~(statistic < -_SLACK)
    _check_comparable(small, large, comparable, nested)
    test = chi_squared_test(
        jnp.where(nested, jnp.maximum(statistic, 0), statistic), large.df - small.df
    )
    valid = comparable & nested & small.converged & large.converged
    if reps:
        draws = _null_statistics(small, large, reps, seed)
        test = test._replace(pvalue=simulated_pvalue(test.statistic - _SLACK, draws))
    test = test._replace(pvalue=jnp.where(valid, test.pvalue, jnp.nan))
    if not reps and not is_tracing(small, large) and _irregular(small, large):
        test.messages = (f"{_IRREGULAR}; see reps=",)
    return small._named(test)
