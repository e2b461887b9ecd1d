"""A fit as a frame, or as text."""

import math
import textwrap
from collections.abc import Iterable
from itertools import compress, repeat
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from .._trees import flatten
from .._typing import Levels
from ..batch._batch import Batch
from ..display._result import Text, bounds_by_level
from ..display._text import text_table
from ..models._hooks import HasResiduals
from ..models._projection import normal_quantile
from ._status import Status

if TYPE_CHECKING:
    import pandas as pd

    from ._fit import Fit

_WIDTH = 78
"""Warnings are wrapped to fit a terminal of 80 columns."""

_DYNAMICS = ("ar", "ma", "sar", "sma", "rho", "A")
"""The parameters by which a message describes a rival."""

_NAMED = 4
"""A message gives so many of a rival's coefficients, those farthest from the estimate's."""

OWN_MEANS = (
    "in series this many and short, their own means bias the shared estimates by more than the "
    "errors show; share or fix the means, or see restricted=True"
)

_COV_NAMES = {"hessian": "Hessian", "opg": "outer product", "sandwich": "sandwich", None: "none"}


def estimates(fit: "Fit") -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The labels, values and standard errors of the entries that the model has; which are fixed."""
    used, batch = np.array(fit._used), np.shape(fit.loglik)
    labels = [label for label, kept in zip(fit.entries, used, strict=True) if kept]
    values, se = (np.asarray(flatten(tree, batch))[..., used] for tree in (fit.params, fit.se))
    return labels, values, se, np.array(fit._fixed)[used]


def _rival_values(fit: "Fit") -> np.ndarray:
    return np.asarray(flatten(fit.rival, np.shape(fit.loglik)))[..., np.array(fit._used)]


def _on_bounds(fit: "Fit") -> np.ndarray:
    """Which free entries lie on the caller's lower bounds, and which on the upper ones."""
    box = np.array(fit._box or np.full((2, len(fit._fixed)), np.nan))
    values = np.asarray(flatten(fit.params, np.shape(fit.loglik)))
    return (values[..., None, :] == box) & ~np.array(fit._fixed)


def describe_boundary(fit: "Fit") -> str:
    """The message of a single fit on a boundary, which names the caller's bounds that bind."""
    binding = [
        f"{fit.entries[i]} is at its {('lower', 'upper')[side]} bound of {fit._box[side][i]:g}"
        for i, side in np.argwhere(_on_bounds(fit).T)
        if fit._box
    ]
    more = [f"{len(binding) - _NAMED} more bounds bind"] * (len(binding) > _NAMED)
    which = f": {', '.join(binding[:_NAMED] + more)}" if binding else ""
    return f"an estimate is on a boundary, where standard errors and tests mislead{which}"


def _estimator_lines(fit: "Fit") -> list[str]:
    """What sets a fit apart from plain maximum likelihood."""
    lines, ranges = [], []
    if fit._prior is not None:
        name = fit._prior if isinstance(fit._prior, str) else fit._prior.name
        line = "Posterior mode under " + (
            "a prior" if name in ("<lambda>", "prior") else f"the prior {name}"
        )
        value = "" if fit._batched else f", whose log density there is {fit.log_prior:.3f}"
        lines.append(f"{line}{value}; the log-likelihood, AIC and BIC leave the prior out")
    for name, pair in fit.bounds.items():
        low, high = (np.unique(side) for side in pair)
        alike = len(low) == len(high) == 1
        ranges.append(f"{name} in [{low[0]:g}, {high[0]:g}]" if alike else f"{name} by entry")
    if ranges:
        count = f"; one binds in {_on_bounds(fit).any((-2, -1)).sum():,} series" * fit._batched
        lines.append(f"Bounds: {', '.join(ranges)}{count}")
    if pooling := fit._pooling:
        how = "restricted " * pooling.restricted + (
            "likelihood" if fit._prior else "maximum likelihood"
        )
        lines.append(
            f"Pooled by {how} over {pooling.series:,} series, which share {', '.join(fit.shared)}"
            + "; the log-likelihood, AIC and BIC are the unrestricted ones" * pooling.restricted
        )
        if pooling.biased:
            lines.append(f"Warning: {OWN_MEANS}.")
    return [part for line in lines for part in textwrap.wrap(line, _WIDTH, subsequent_indent="  ")]


def describe_rival(fit: "Fit") -> str:
    """The message of a single fit whose rival fits about as well."""
    (labels, values, _, _), rival = estimates(fit), _rival_values(fit)
    names = [label.partition("[")[0].rpartition(".")[2] for label in labels]
    apart = np.where(np.isin(names, _DYNAMICS), abs(rival - values), 0.0)
    shown = np.sort(np.argsort(-apart)[: min(np.sum(apart > apart.max() / 10), _NAMED)])
    theirs = ", ".join(f"{labels[i]} = {rival[i] + 0.0:.4g}" for i in shown)
    # It is higher if its search did not converge, or if `auto_arima` does not admit its roots.
    gap = f"{-gap:.2f} higher" if (gap := fit._rival_gap) < -0.005 else f"only {abs(gap):.2f} lower"
    height = "log-likelihood" if fit._prior is None else "log posterior"
    text = (
        "some parameters are not identified: the windows hide the difference between the "
        f"estimate and a rival with {theirs}, whose {height} is {gap} "
        "and whose fine series may be far off this one"
    )
    if cycle := fit.model._cycle_to_exclude(fit.params, fit.rival, fit.data):
        text += f"; shortest_cycle={cycle:g} admits no cycle faster than the windows can see"
    return text


def _inference(values: np.ndarray, se: np.ndarray, level: Levels) -> dict[str, np.ndarray]:
    se = np.where(se > 0, se, np.nan)
    z = values / se

    def interval(level: float) -> tuple[np.ndarray, np.ndarray]:
        half = float(normal_quantile(level)) * se
        return values - half, values + half

    pvalue = np.array([math.erfc(abs(one) / math.sqrt(2)) for one in z])
    return {"z": z, "pvalue": pvalue} | bounds_by_level(interval, level)


def fit_frame(fit: "Fit", level: Levels) -> "pd.DataFrame":
    """One row per parameter of a single fit, or per series of a batch."""
    import pandas as pd

    labels, values, se, _ = estimates(fit)
    if not fit._batched:
        columns = {"estimate": values, "se": se, **_inference(values, se, level)}
        if fit._rivalled:
            columns["rival"] = _rival_values(fit)
        return pd.DataFrame(columns, index=pd.Index(labels, name="parameter"))
    columns: dict[str, Any] = dict(zip(labels, values.T, strict=True))
    columns |= {f"se({label})": column for label, column in zip(labels, se.T, strict=True)}
    for name in ("loglik", "aic", "bic", "nobs", "steps", "boundary", "unidentified"):
        columns[name] = np.asarray(getattr(fit, name))
    if fit.log_prior is not None:
        columns["log_prior"] = np.asarray(fit.log_prior)
    columns["status"] = np.array([str(status) for status in Status])[np.asarray(fit.status)]
    if np.any(fit._rivalled):
        columns["rival_loglik"] = np.asarray(fit.rival_loglik)
    names = fit.names or range(len(fit))
    return pd.DataFrame(columns, index=pd.Index(list(names), name="series", tupleize_cols=False))


def residual_frame(batch: Batch, residuals: Iterable[Array | np.ndarray]) -> "pd.DataFrame":
    """Each series' residuals, at the last fine period of their windows or else by position."""
    import pandas as pd

    from ..display._axes import series_index

    frames = []
    for data, own in zip(batch.series, residuals, strict=True):
        rows, index = np.asarray(own), data.observation_index()
        index = pd.RangeIndex(len(rows), name="observation") if index is None else index
        columns = ["residual"] if rows.ndim == 1 else getattr(data, "column_names", None)
        frames.append(pd.DataFrame(rows, index[len(index) - len(rows) :], columns or None))
    if batch.single:
        return frames[0]
    names = series_index(batch.names, len(frames)).repeat([len(frame) for frame in frames])
    whole = pd.concat(frames)
    return whole.set_axis(pd.MultiIndex.from_arrays([names, whole.index]))


def _digits(value: float, se: float) -> str:
    """Five significant digits, or as many as a small standard error makes meaningful."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    needed = math.log10(abs(value) / se) + 3 if value and 0 < se < math.inf else 0
    return f"{value:#.{min(max(int(needed), 5), 15)}g}".removesuffix(".")


def _parameter_lines(fit: "Fit", only_shared: bool = False) -> list[str]:
    labels, values, se, fixed = estimates(fit)
    found, rows = _inference(values, se, 0.95), []
    for i, label in enumerate(labels):
        row = [label, _digits(values[i], se[i]), "fixed" if fixed[i] else _digits(se[i], 0)]
        if 0 < se[i] < math.inf:
            row += [f"{found['z'][i]:.2f}", f"{found['pvalue'][i]:.3f}"]
            row += [_digits(found[edge][i], se[i]) for edge in ("lower", "upper")]
        rows.append(row + [""] * (7 - len(row)))
    if only_shared:
        rows = list(compress(rows, fit._shared[np.array(fit._used)]))
    return text_table(["shared" * only_shared, "estimate", "se", "z", "p", "2.5%", "97.5%"], rows)


def _single(fit: "Fit") -> list[list[str]]:
    notes = [
        line
        for message in fit.messages
        for line in textwrap.wrap(f"Warning: {message}.", _WIDTH, subsequent_indent="  ")
    ]
    title = [f"{fit.model}: {fit.status} after {fit.steps} evaluations, {fit.nobs} observations"]
    if np.isnan(fit.loglik):
        return [title, notes]
    title.append(f"log-likelihood {fit.loglik:.3f}   AIC {fit.aic:.3f}   BIC {fit.bic:.3f}")
    title += _estimator_lines(fit)
    laplace = fit._prior is not None and fit._cov_kind is not None
    extra = [
        f"Standard errors: {_COV_NAMES[fit._cov_kind]}"
        + ", with the prior (Laplace)" * laplace
        + ", counting the pooling" * bool(fit._pooling and fit._cov_kind),
        *fit.model.describe(fit.params, fit.data),
    ]
    if isinstance(fit.model, HasResiduals):
        statistic, df, pvalue = fit.ljung_box()
        whose = [f" ({name})" for name in getattr(fit.data, "column_names", ())]
        tests = zip(np.ravel(statistic), np.ravel(pvalue), whose or repeat(""), strict=False)
        extra += [
            f"Ljung-Box Q = {one:.2f} on {df} degrees of freedom, p = {p:.3f}{name}"
            for one, p, name in tests
            if np.isfinite(one)
        ]
    return [title, _parameter_lines(fit), extra + notes]


def _batch(fit: "Fit") -> list[list[str]]:
    counts = np.bincount(np.asarray(fit.status), minlength=len(Status))
    outcome = ", ".join(f"{counts[status]:,} {status}" for status in Status if counts[status])
    flags = f"{np.sum(fit.boundary):,} on a boundary, {np.sum(fit.unidentified):,} not identified"
    if rivalled := np.sum(fit._rivalled):
        flags += f" ({rivalled:,} with a rival optimum; see messages)"
    title, good = [f"{fit.model}: {len(fit):,} series; {outcome}", flags], np.asarray(fit.converged)
    if fit._is_whole_pool and good.any():
        loglik, aic, bic = (np.nansum(one) for one in (fit.loglik, fit.aic, fit.bic))
        title.append(f"in all: log-likelihood {loglik:.3f}   AIC {aic:.3f}   BIC {bic:.3f}")
    title += _estimator_lines(fit)
    for note in fit._pooling.notes if fit._pooling else ():
        title += textwrap.wrap(f"Warning: {note}.", _WIDTH, subsequent_indent="  ")
    if not good.any():
        return [title]
    labels, values, se, _ = estimates(fit)
    rows = []
    for label, column, errors in zip(labels, values[good].T, se[good].T, strict=True):
        errors = errors[~np.isnan(errors)]
        typical = np.median(errors) if len(errors) else np.nan
        spread = column.std() if np.ptp(column) else 0.0
        numbers = (column.mean(), spread, *np.percentile(column, [5, 50, 95]), typical)
        rows.append([label, *(_digits(number, spread) for number in numbers)])
    rows = list(compress(rows, ~fit._shared[np.array(fit._used)]))
    return [
        title,
        _parameter_lines(fit[int(good.argmax())], True) if fit._pooling else [],
        text_table(["converged", "mean", "sd", "5%", "median", "95%", "median se"], rows)
        if rows
        else [],
    ]


def summarise(fit: "Fit") -> Text:
    """The summary of one fit, or of the estimates across a batch."""
    blocks = _batch(fit) if fit._batched else _single(fit)
    rule = "-" * max(len(line) for block in blocks for line in block)
    return Text(f"\n{rule}\n".join("\n".join(block) for block in blocks if block))
