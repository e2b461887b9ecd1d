"""Plots of a fit: residual diagnostics for one series, distributions for a batch."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ..display._axes import literal, pyplot, time_axis
from ._summary import estimates

if TYPE_CHECKING:
    from ._fit import Fit


def _tidy(axes: Any) -> None:
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)


def plot_autocorrelations(ax: Any, correlations: np.ndarray, count: int) -> None:
    """Bars at lags from 1, over the 95% band of `count` independent values."""
    from matplotlib.ticker import MaxNLocator

    band = 1.96 / np.sqrt(count)
    ax.axhspan(-band, band, color="black", alpha=0.1, lw=0, zorder=0)
    ax.axhline(0, color="0.4", lw=0.8)
    ax.bar(np.arange(1, len(correlations) + 1), correlations, width=0.4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="lag, in observations", ylabel="autocorrelation")


def plot_diagnostics(fit: "Fit", lags: int = 24) -> Any:
    """Standardised residuals over time, their autocorrelations and their normal quantiles."""
    if np.isnan(fit.loglik):
        raise ValueError(f"there is no estimate to plot: {fit.messages[0]}")
    residuals = np.asarray(fit.residuals())
    residuals = residuals.reshape(len(residuals), -1)
    correlations = np.reshape(fit.autocorrelations(lags), (-1, lags))
    index = fit.data.observation_index()
    at = np.arange(len(residuals)) if index is None else time_axis(index)[-len(residuals) :]
    layout = [["path", "path"], ["lags", "quantiles"]]
    figure, axes = pyplot().subplot_mosaic(layout, figsize=(9, 5.5), layout="constrained")
    for column, found in zip(residuals.T, correlations, strict=True):
        seen = ~np.isnan(column)
        axes["path"].plot(at[seen], column[seen], ".-", lw=0.6, ms=3)
        plot_autocorrelations(axes["lags"], found, seen.sum())
        normal = [NormalDist().inv_cdf((i + 0.5) / seen.sum()) for i in range(seen.sum())]
        axes["quantiles"].plot(normal, np.sort(column[seen]), ".", ms=4)
    if 1 < len(names := getattr(fit.data, "column_names", ())) <= 10:
        axes["path"].legend(list(map(literal, names)), frameon=False, ncols=5)
    axes["path"].axhline(0, color="0.4", lw=0.8)
    axes["path"].set(ylabel="standardised residual")
    axes["quantiles"].axline((0, 0), slope=1, color="0.4", lw=0.8)
    axes["quantiles"].set(xlabel="normal quantile", ylabel="residual quantile")
    figure.suptitle(str(fit.model))
    _tidy(axes.values())
    return list(axes.values())


def plot_distributions(
    labels: list[str], values: np.ndarray, truth: np.ndarray | None = None
) -> Any:
    """A histogram of each column of `values`, with a line at its `truth`."""
    columns = len(labels) if len(labels) <= 4 else 3 + (len(labels) > 6)
    rows = -(-len(labels) // columns)
    size = (3 * columns, 2.4 * rows)
    _, grid = pyplot().subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    axes = list(grid.ravel())
    for i, label in enumerate(labels):
        axes[i].hist(values[:, i], bins=min(60, max(5, int(np.sqrt(len(values))))))
        axes[i].set(title=literal(label), yticks=[])
        axes[i].spines["left"].set_visible(False)
        if truth is not None and np.isfinite(truth[i]):
            axes[i].axvline(truth[i], color="black", lw=1.2)
    for spare in axes[len(labels) :]:
        spare.set_visible(False)
    _tidy(axes)
    return axes[: len(labels)]


def plot_fit(fit: "Fit", *args: Any, **options: Any) -> Any:
    """The default plot of a fit or a batch. Returns its axes."""
    if not fit._batched:
        return plot_diagnostics(fit, *args, **options)
    labels, values, _, fixed = estimates(fit)
    if not np.any(fit.converged) or fixed.all():
        raise ValueError("there is no converged estimate to plot")
    if (fixed := fixed | fit._shared[np.array(fit._used)]).all():
        raise ValueError("all estimates are shared, so they have no distribution; plot fits[i]")
    free = [label for label, held in zip(labels, fixed, strict=True) if not held]
    return plot_distributions(free, values[np.asarray(fit.converged)][:, ~fixed], *args, **options)
