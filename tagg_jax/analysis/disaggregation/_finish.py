"""What follows every method: positivity, labels, and saying what went wrong."""

import numpy as np
from jaxtyping import Array, Int

from ..._numerics.covariance import Chain
from ..._trees import array_module, possibly, replace, to_host, when_known
from ..._warnings import DataWarning, FitWarning, warn
from ...batch._names import Names, label, plain_names
from ...data._dates import date_note, span_of
from ...data._windowed import AbstractWindowed
from ...models._skew import Law, Skew
from ...models._totals import added_up
from .._common import run
from ._positivity import make_positive
from ._result import REMARKS, Disaggregation, Failure, Remark

_CATEGORIES = {Remark.NEGATIVE: DataWarning, Remark.SMOOTH: UserWarning}
"""Doubt about the bands is no fault of a fit, and must not stop a program that raises on those."""


def _positive(mean: Array, error: Chain, data: AbstractWindowed) -> tuple[Array, Array]:
    return make_positive(mean, error, data.windows(), data.response(), data.overlap[0])


def finish(result: Disaggregation, positive: bool) -> Disaggregation:
    """Keep a result positive if asked, label it, and blank the series that failed."""
    result = added_up(result, result.data) if result.data.in_logs else result
    data, mean, xp = result.data, result.mean, array_module(result)
    failure, remarks = result._failure, result._remarks
    # An observed zero comes back as a rounding error of either sign.
    negative = (mean < -1e-12 * xp.abs(mean).max(-1, keepdims=True)).any(-1)
    if not positive:
        expected = ~(data.x < 0).any(-1) & (not data.in_logs)
        remarks = remarks + int(Remark.NEGATIVE) * (negative & expected)
    elif possibly(lambda mean: ~(mean > 0), mean):
        bare = data.unlabelled().broadcast()
        mean, found = to_host(run(_positive, bool(result._batch), mean, result._error, bare))
        failure = xp.where((failure == 0) & ~found, int(Failure.NOT_POSITIVE), failure)
        remarks = remarks + int(Remark.RAISED) * negative
        result = replace(result, mean=mean, _centre=mean)

    def blank(value: Array) -> Array:
        bad = xp.reshape(failure > 0, np.shape(failure) + (1,) * (value.ndim - np.ndim(failure)))
        return xp.where(bad, np.nan, value)

    numbers = ("mean", "se", "_centre", "rho", "beta", "beta_se", "sigma", "noise", "loglik")
    result = replace(
        result,
        _failure=xp.asarray(failure),
        _remarks=xp.where(failure > 0, 0, remarks),
        dates=span_of(data.dates, 0, mean.shape[-1]),
        in_logs=data.in_logs,
        names=plain_names(data.names) if result._batch else None,
        _skew=Skew.of(Law.POSITIVE, mean.shape) if positive else result._skew,
        **{name: blank(v) for name in numbers if (v := getattr(result, name)) is not None},
    )
    return result


def _among(holds: Array | np.ndarray, names: Names) -> str:
    name = label(names, int(np.argmax(holds)))
    return f"in {np.sum(holds)} of {len(holds)} series, such as {name!r}, "


def report_remarks(
    method: str, remarks: Int[Array | np.ndarray, "*batch"], names: Names, lowest: str = ""
) -> None:
    """Warn once of each remark. `lowest` says where a single series is most negative."""
    for remark, text in REMARKS.items():
        holds = remarks & int(remark) > 0
        if remark not in (Remark.RAISED, Remark.DOUBTFUL) and holds.any():
            text = _among(holds, names) + text if holds.ndim else text
            text += lowest * (remark == Remark.NEGATIVE)
            warn(f"{method}: {text}", _CATEGORIES.get(remark, FitWarning))


@when_known
def report(result: Disaggregation) -> None:
    """Raise if a single series failed, and warn of all else. The values must be known."""
    if not result._batch and not result.ok:
        raise ValueError(f"{result.method}: {result.messages[0]}")
    if not result.ok.all():
        cause = result._messages(np.argmin(result.ok))[0]
        warn(f"{result.method} failed: {_among(~result.ok, result.names)}{cause}", FitWarning)
    lowest = ""
    if not result._batch and result._remarks & int(Remark.NEGATIVE):
        at = int(np.argmin(result.mean))
        lowest = (
            f". The lowest is {result.mean[at]:.3g} in period {at}{date_note(result.dates, at)}"
        )
    report_remarks(result.method, result._remarks, result.names, lowest)
