"""The news in a release: which values moved a nowcast, and by how much.

A nowcast is linear in the data. Putting in a value's own expectation leaves it as it was, so with
the weights `w` of the new nowcast,

    after - before = sum(w[j] (x[j] - E[x[j] | old data])),

over the new and the revised values. The expectation of a revised value is its old one. Values that
were withdrawn are taken out first, in the same way. Without revisions this is the decomposition of
Bańbura and Modugno.
"""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..._arrays import Either
from ..._compile import compiled
from ..._trees import replace, to_host
from ..._typing import Executor, Name, PathLike, Position
from ...batch._names import BySeries
from ...batch._scheduler import scheduled
from ...data._frames import is_dated
from ...data._multivariate import Multivariate
from ...data._transforms import LOG_OF_SUM, transform_of
from ...data._vintages import first_period, in_both, on_one_grid, only
from ...display._result import Result
from ...estimation._fit import Fit
from ...models._objective import Params
from ._nowcast import Releases, for_each_fit, reaching
from ._targets import find_target, labels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False)
class News(Result):
    """The revision of a nowcast between two data sets, value by value.

    Attributes:
        variable: What is nowcast.
        window: The date of its window, or without dates the window's last fine period.
        before: The nowcast from the old data.
        after: The nowcast from the new data.
        se_before: The standard error of `before`.
        se_after: The standard error of `after`.
        transform: That of the variable, in whose units these numbers are.
    """

    variable: Name
    window: Position
    before: float
    after: float
    se_before: float
    se_after: float
    _table: pd.DataFrame = dataclasses.field(repr=False)
    transform: str = "none"

    def to_frame(self) -> pd.DataFrame:
        """A row for each value that changed, whose `impact` is `weight * (value - expected)`.

        `kind` is `new`, `revised` or `withdrawn`. The last has minus its former weight.
        """
        return self._table.copy()

    def by_variable(self) -> pd.Series:
        """The impacts, added up for each variable that has any."""
        return cast(pd.Series, self._table["impact"].groupby(level="variable", sort=False).sum())

    def _remarks_on_frame(self) -> list[str]:
        what = str(self.variable) + f" ({self.transform})" * (self.transform != "none")
        return [
            f"{what} in {self.window}: from {self.before:.5g} (se {self.se_before:.3g}) "
            f"to {self.after:.5g} (se {self.se_after:.3g})"
        ]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each variable's step from the old nowcast to the new, and return the axes."""
        from ._display import plot_news

        return plot_news(self, ax)


class _Linear(NamedTuple):
    """A nowcast as a linear function of one data set."""

    mean: Float[Array, ""]
    se: Float[Array, ""]
    weights: Float[Array, "periods columns"]
    expected: list[Float[Array, "periods columns"]]
    """What it predicts for the windows of other data sets."""


@compiled
def _linearise(
    model: Any,
    params: Params,
    data: Multivariate,
    target: Float[np.ndarray, "1 periods columns"],
    others: list[Multivariate],
) -> _Linear:
    def at(x: Array) -> tuple[Array, tuple[Array, Array]]:
        whole = model.smooth(params, replace(data, x=x), before=data.lead)
        found = whole.apply(target.reshape(1, -1))
        return found.mean[0], (found.se[0], whole._centre.reshape(whole.mean.shape))

    (mean, (se, fine)), weights = jax.value_and_grad(at, has_aux=True)(data.x)
    return _Linear(mean, se, weights, [one._panel().observe(fine)[data.lead :] for one in others])


def _rows(
    data: Multivariate, cells: np.ndarray, kind: np.ndarray, expected: Either, weight: Either
) -> pd.DataFrame:
    """The part of the table for some `cells` of `data`."""
    columns, rows = np.nonzero(cells.T)
    indexes = [labels_of(data, j, rows[columns == j]) for j in np.unique(columns)]
    found = {"kind": kind, "value": data.x, "expected": expected, "weight": weight}
    labels = {
        "variable": pd.Series(data.column_names, dtype=object).to_numpy()[columns],
        "date": [date for one in indexes for date in (one.astype(str) if is_dated(one) else one)],
    }
    return pd.DataFrame(labels | {name: table[rows, columns] for name, table in found.items()})


def _news(
    fit: Fit,
    old: Multivariate,
    new: Multivariate,
    variable: Name,
    at: Position | None,
    k: int | None,
) -> News:
    target, shift = find_target(new, variable, at, 1, k), first_period("new", new.dates, old.dates)
    target, (old, new) = target._replace(first=target.first + max(shift, 0)), on_one_grid(old, new)
    if old.exog is not None and not np.array_equal(old.exog, np.asarray(new.exog)):
        raise ValueError("old and new differ in their regressors, which news cannot split")
    shared, periods = in_both(old, new), new.span()
    withdrawn, changed = ~np.isnan(old.x) & ~shared, ~np.isnan(new.x) & ~(shared & (old.x == new.x))
    sets = reaching(fit, target, old, new, only(old, shared))

    def linear(data: Multivariate) -> _Linear:
        found = _linearise(fit.model, fit.params, data, target.on_grid(data), sets[:2])
        return jax.tree.map(lambda a: a[:periods] if a.ndim else float(a), to_host(found))

    before, after = linear(sets[0]), linear(sets[1])
    for_old, for_new = (linear(sets[2]) if withdrawn.any() else before).expected
    kinds, for_new = np.where(shared, "revised", "new"), np.where(shared, old.x, for_new)
    table = _rows(new, changed, kinds, for_new, after.weights)
    if withdrawn.any():
        gone = _rows(old, withdrawn, np.full(shared.shape, "withdrawn"), for_old, -before.weights)
        table = pd.concat([table, gone]) if len(table) else gone
    table["impact"] = table["weight"] * (table["value"] - table["expected"])
    name, window = new.variables[target.variable], target.dates.index[0]
    if not np.isfinite(change := after.mean - before.mean):
        raise ValueError(f"the old and the new data do not both determine {name!r} in {window}")
    # The impacts add up but for rounding error, unless the windows' own weights have changed.
    impact = table["impact"].to_numpy()
    size = before.se + after.se + np.nansum(abs(impact)) + 1e-6 * abs(after.mean)
    if not abs(np.nansum(impact) - change) <= 1e-5 * size + 1e-12 * abs(before.mean):
        raise ValueError("old and new give different weights to the periods of a shared window")
    numbers = float(before.mean), float(after.mean), float(before.se), float(after.se)
    kind = transform_of(new, target.column).replace(LOG_OF_SUM, "log of the mean")
    return News(name, window, *numbers, table.set_index(["variable", "date"]), kind)


@scheduled
def news(
    fit: Fit,
    variable: Name,
    new: Releases,
    *,
    old: Releases = None,
    at: Position | None = None,
    k: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> News | BySeries:
    """Split the revision of a nowcast into the impact of each new or revised value, as `News`.

    Both nowcasts use the estimates of `fit`, and the impacts add up to their difference. They are
    in the model's units, as with `published=False` of `nowcast`. A batch of fits gives a list.

    Args:
        new: The later release, with its whole history.
        old: The earlier one; by default the data of the fit.
        at, k: The window, as in `nowcast`; by default the current one of `new`.
        executor, checkpoint, progress: As in `fit_many`.
    """
    return for_each_fit(
        fit, "news", lambda one, old, new: _news(one, old, new, variable, at, k), old=old, new=new
    )
