"""Several variables on one fine clock."""

from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Either
from .._limits import MAX_CELLS, bucket, check_size
from .._precision import require_x64
from .._trees import array_module, replace, take
from ..statespace._panel import Panel, panel, windows_of
from ..statespace._windows import Windows
from ._aggregated import Aggregated, HowOrGrowth
from ._base import AbstractData, DataLike, pad_rows
from ._checks import as_floats, find_variable
from ._dates import Dates
from ._frames import FrequencyLike, Labelled, PerVariable, Values, as_pandas, is_dated, is_pandas
from ._mixed import MixedFrequency
from ._multivariate_parts import as_part, longest_gaps, part_of, tabulate, variable_names
from ._transforms import Transform, logged, transformed
from ._windowed import check_exog

if TYPE_CHECKING:
    import pandas as pd


class Multivariate(AbstractData):
    """Several variables on one fine clock, each seen through its own windows.

    `data[name]` gives a variable back in its own container, after any transform.

    Args:
        parts: For each name, `Aggregated` or `MixedFrequency` data, or an array or `Series` with a
            value per period. Dated parts are aligned by date, and the others start in period 0.
            They may end anywhere. A part that is a batch makes the whole a batch. A part
            with `log=True` is modelled in logs.
        exog: Regressors for `VAR(stationary=False)`, or what a `StateSpace` varies with, of shape
            `(periods, regressors)`; by default none. Dated ones are matched by date, and rows past
            the data serve forecasts.

    Attributes:
        variables: The names, in order.
        x: A row for each fine period, with each value in the row where its window ends. A variable
            has one column, or several if its windows overlap or differ in `how`.
        k: The length of the window that ends in each row; 0 if none does.
        transforms: What was done to the published values of each column; `None` if nothing was.
    """

    x: Float[Array, "*batch periods columns"]
    k: Int[Array, "*batch periods columns"]
    weights: Float[Array, "*batch periods columns"] | None
    owners: tuple[int, ...] = eqx.field(static=True)
    """The variable of each column."""
    hows: tuple[str, ...] = eqx.field(static=True)
    gaps: tuple[int, ...] = eqx.field(static=True)
    """For each column, a bound on the rows from one value to the next, for use when traced."""
    longest: int = eqx.field(static=True)
    """A bound on the length of the windows that are no samples."""
    lead: int = eqx.field(static=True)
    """How far a first growth rate reaches before period 0."""
    variables: tuple[Hashable, ...] = eqx.field(static=True)
    frequencies: tuple[str | None, ...] | None = eqx.field(static=True)
    """Each variable's own frequency, if its dates gave one."""
    dates: Dates | None = eqx.field(static=True)
    names: tuple[Hashable, ...] | None = eqx.field(static=True)
    exog: Float[Array, "*batch rows regressors"] | None = None
    exog_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    transforms: tuple[str, ...] | None = eqx.field(static=True, default=None)
    bases: Float[Array, "*batch periods columns"] | None = None
    """The published levels that have no change in `x`, from which the changes add up."""
    _kept_variables: tuple[Hashable, ...] | None = eqx.field(static=True, default=None)
    """`variables` again, for a model whose structure depends on them. `unlabelled` keeps these."""

    ranks: ClassVar[dict[str, int]] = dict.fromkeys(("x", "k", "weights", "exog", "bases"), 2)
    label_fields: ClassVar[tuple[str, ...]] = (
        "variables",
        "frequencies",
        "dates",
        "names",
        "exog_names",
        "transforms",
    )

    in_logs: ClassVar[bool] = False
    """The linear models read this as they do of `AbstractWindowed`. They get the logs as values."""

    def __init__(
        self, parts: Mapping[Any, DataLike] | Labelled, *, exog: Values | None = None
    ) -> None:
        require_x64()
        if not isinstance(parts := as_pandas(parts), Mapping) and not is_pandas(parts, "DataFrame"):
            raise TypeError(f"parts must map names to series; got {type(parts).__name__}")
        self.variables, self.frequencies = variable_names(parts), None
        series = {name: as_part(name, part) for name, part in parts.items()}
        offsets, dates = dict.fromkeys(series, 0), None
        if any(part.dates and is_dated(part.dates.index) for part in series.values()):
            from ._multivariate_dates import align

            offsets, dates = align(series)
        self.x, self.k, self.weights, self.owners, self.hows, self.lead, self.names = tabulate(
            series, offsets
        )
        self.gaps, self.dates = longest_gaps(self.x, self.hows), dates
        self.longest = bucket(int(np.max(self.k * (np.array(self.hows) != "last"), initial=1)))
        self.exog, self.exog_names = check_exog(exog, np.array([self.span()]), dates)
        self.transforms = self.bases = self._kept_variables = None
        if self.exog is not None and self.exog.ndim > 2 and self.x.ndim == 2:
            self.x = array_module(self.x).broadcast_to(self.x, (len(self.exog), *self.x.shape))
        kinds = ["log" if part.in_logs else "none" for part in series.values()]
        logs = transformed(self, kinds)
        self.x, self.hows, self.transforms = logs.x, logs.hows, logs.transforms
        _ = self.batch_size  # It raises if the leading axes disagree.

    @classmethod
    def from_pandas(
        cls,
        values: Mapping[Any, Labelled] | Labelled,
        to: FrequencyLike | None = None,
        *,
        how: PerVariable[HowOrGrowth | None] = None,
        transform: PerVariable[Transform] = "none",
        exog: Values | None = None,
        every: PerVariable[str | None] = None,
        stamp: PerVariable[str | None] = None,
    ) -> "Multivariate":
        """Work out each variable's windows from its dates.

        Args:
            values: A mapping from names to dated series at any frequencies, or a frame with a
                column for each variable, in which slower ones leave rows empty. Frames inside a
                mapping give a batch.
            to: The fine frequency. By default the finest of the variables, or days if the others
                do not nest in that, as months do not in weeks.
            how: `"sum"`, `"mean"`, `"first"`, `"last"` or `"growth"`: one for all variables, one
                for each in order, or a mapping from names. It describes the values after their
                `transform`. The default is `"last"`, or `"growth"` for changes of a slow variable.
            transform: Given in the same ways. `"none"` is the default; `"log"` is as `log=True`
                of `MixedFrequency`; `"diff"` is the change from the window before; `"log-diff"` is
                100 times that of the log. `nowcast` undoes them.
            exog: As for the constructor.
            every, stamp: As in `Aggregated.from_pandas`, and given in the same ways as `how`.
        """
        from ._multivariate_dates import dated_parts

        parts, frequencies, transforms = dated_parts(values, to, how, every, stamp, transform)
        return transformed(replace(cls(parts, exog=exog), frequencies=frequencies), transforms)

    @property
    def values(self) -> Float[Array, "*batch periods columns"]:
        return self.x

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.owners[-1] + 1

    @property
    def regressors(self) -> int:
        """The number of columns of `exog`."""
        return 0 if self.exog is None else self.exog.shape[-1]

    @property
    def _in_logs(self) -> bool | tuple[bool, ...]:
        """`in_logs` of a projection of all the variables."""
        each = logged(self)
        return each if len(set(each)) > 1 else each[0]

    @property
    def parts(self) -> dict[Hashable, Aggregated | MixedFrequency]:
        """Each variable in its own container, from period 0."""
        return {name: part_of(self, i) for i, name in enumerate(self.variables)}

    def __getitem__(self, name: Hashable) -> Aggregated | MixedFrequency:
        return part_of(self, self.position(name))

    def position(self, variable: Hashable) -> int:
        """The position of a variable that is given by name or by position."""
        return find_variable(variable, self.variables or (), self.dim)

    @property
    def column_names(self) -> list[Hashable]:
        """The variable of each column of `x`."""
        return [self.variables[owner] for owner in self.owners]

    def span(self) -> int:
        return self.x.shape[-2]

    def select(self, index: int | slice | Either) -> Self:
        return replace(super().select(index), names=None)

    def observation_index(self) -> "pd.Index | None":
        return self.dates.index if self.dates else None

    @property
    def sizes(self) -> tuple[int, ...]:
        rows = () if self.exog is None else (self.exog.shape[-2],)
        return self.span(), self.lead, self.longest, *self.gaps, *rows

    def padded(self, sizes: tuple[int, ...]) -> Self:
        (periods, lead, longest, *gaps), exog = sizes, self.exog
        if exog is not None:
            # The last row is repeated, since a system that varies may not be defined at zero.
            exog = exog[np.arange(max(gaps.pop(), periods)).clip(max=len(exog) - 1)]
        return replace(
            self,
            x=pad_rows(self.x, periods, np.nan),
            k=pad_rows(self.k, periods, 0),
            weights=pad_rows(self.weights, periods, 0),
            exog=exog,
            bases=pad_rows(self.bases, periods, np.nan),
            gaps=tuple(gaps),
            lead=lead,
            longest=longest,
        )

    @property
    def overlap(self) -> tuple[int, int]:
        """The slots of `windows`, and the steps that a period takes: as many for each variable."""
        columns = len(self.hows)
        return columns + self.hows.count("growth"), columns + -columns % self.dim

    def windows(self, xp: ModuleType = jnp) -> Windows:
        """A window for each cell of one series, on a grid that starts `lead` periods early."""
        if {"growth", "weights"} & set(self.hows):
            cells = 2 * self.x.size * self.longest
            check_size("the number of cells times the longest window", cells, MAX_CELLS // 8)
        k = jnp.pad(self.k, ((self.lead, 0), (0, 0)))
        found = take(
            windows_of(self._panel(), k, self.longest), slice(self.lead * k.shape[1], None)
        )
        return jax.tree.map(xp.asarray, found)

    def response(self, xp: ModuleType = jnp) -> Float[Array, " cells"]:
        """What those windows observe."""
        return xp.where(self.k > 0, self.x, np.nan).ravel()

    def with_response(self, values: Float[Array, " cells"]) -> Self:
        """The same windows with another response."""
        return replace(self, x=values.reshape(self.x.shape))

    def _refuse_regressors(self, model: object) -> None:
        if self.exog is not None:
            raise ValueError(
                f"{model} takes no regressors with several variables; VAR(stationary=False) does, "
                "and StateSpace(varying=True) can put them in its mean"
            )

    def _panel(self, before: int = 0, after: int = 0) -> Panel:
        """One series with `lead + before` empty periods in front, and `after` behind."""
        rows = ((self.lead + before, after), (0, 0))
        weights = None if self.weights is None else jnp.pad(self.weights, rows)
        return panel(jnp.pad(self.x, rows), jnp.pad(self.k, rows), weights, self.owners, self.hows)


def as_multivariate(data: DataLike | Mapping[Any, DataLike], dim: int | None) -> Multivariate:
    """A container, a mapping, a frame or a table, of `dim` variables unless that is `None`."""
    if not isinstance(data, AbstractData):
        data = as_pandas(data)
        if not isinstance(data, Mapping) and not is_pandas(data, "DataFrame"):
            table = as_floats("data", data)
            if table.ndim not in (2, 3) or dim not in (None, table.shape[-1]):
                raise ValueError(
                    f"an array must have shape (periods, {dim or 'variables'}), or a leading axis "
                    f"as well for a batch; got {table.shape}"
                )
            data = {i: table[..., i] for i in range(table.shape[-1])}
        data = Multivariate(data)
    if not isinstance(data, Multivariate):
        raise TypeError(f"this model needs Multivariate data, not {type(data).__name__}")
    if dim not in (None, data.dim):
        raise ValueError(f"the model has dim={dim}, but the data have {data.dim} variables")
    return data
