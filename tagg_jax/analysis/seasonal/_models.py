"""`seasonal_models`: a model for the adjustment of each series, kept from one month to the next."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Int

from ..._precision import require_x64
from ..._trees import replace, require_eager, take
from ..._typing import Executor, Name, PathLike
from ..._warnings import FitWarning, silenced, warn
from ...batch._batch import Batch, Ragged, form_of, stack
from ...batch._matching import NEW, check_history, matched_rows, vanished
from ...batch._names import BySeries, Names, label
from ...batch._scheduler import scheduled
from ...data._base import BatchLike
from ...data._checks import check_choice, check_integer
from ...data._windowed import AbstractWindowed
from ...display._axes import series_index
from ...display._result import Result
from ...estimation._fit import Fit
from ...estimation._logs import Log, check_log, is_positive
from ...estimation._many import fit_many
from ...estimation._status import Status
from ...models.arima._model import ARIMA
from .._regressors import CALENDAR_EFFECTS, with_calendar
from ..automatic._selection import in_logs
from ..outliers._outliers import At
from ..outliers._result import EXPLANATIONS, NOT_FITTED, OutlierList, Outliers
from ._adjust import seasonal_adjust
from ._automatic import Effects, Specification, specify
from ._diagnostics import SeasonalDiagnostics, seasonal_diagnostics
from ._options import filter_bank, is_off, outliers_for, refitted
from ._result import SeasonalAdjustment

if TYPE_CHECKING:
    import pandas as pd


class SeasonalOptions(NamedTuple):
    """The checked arguments of `seasonal_models`. Saved files hold these fields by name."""

    model: ARIMA
    """The given model, or the airline model that a chosen one must beat."""
    choose_orders: bool
    log: Log
    calendar: Effects | None
    """`None` if the effects are tested."""
    outliers: bool | At
    period: int
    seasonal_ma: str | tuple[str, ...]
    henderson: int | None

    @property
    def chooses(self) -> bool:
        """Whether series may get different specifications."""
        return self.choose_orders or self.log == "auto" or self.calendar is None

    @property
    def filter(self) -> dict[str, Any]:
        """The keywords that choose the X-11 filter."""
        return {name: getattr(self, name) for name in ("period", "seasonal_ma", "henderson")}


class SeasonalGroup(eqx.Module):
    """Series that share their dates and their specification."""

    positions: Int[np.ndarray, " series"]
    log: bool = eqx.field(static=True)
    calendar: Effects = eqx.field(static=True)
    fits: Fit
    """With no regard to outliers. Their data are in logs if `log`, and have the calendar."""
    found: tuple[Outliers | None, ...] | None

    @property
    def specification(self) -> Specification:
        """What the series share."""
        assert isinstance(self.fits.model, ARIMA)
        return Specification(self.log, self.calendar, self.fits.model)

    @property
    def outliers(self) -> OutlierList | None:
        """Those of each series, if any were asked for."""
        return None if self.found is None else OutlierList.of(self.found, self.fits.names)

    def final_fits(self) -> Fit:
        """The fits to the values without their outliers."""
        if (found := self.outliers) is None:
            return self.fits
        data = replace(self.fits.data, x=found._values(self.fits.data))
        return replace(refitted(self.fits, found), data=data)

    def messages(self) -> list[list[str]]:
        """Those of each fit, and of its search for outliers."""
        fits, found = self.final_fits(), self.outliers
        remarkable = ~fits.converged | fits.boundary | fits.unidentified | (fits._remarks != 0)
        said = [fits[i].messages if any_ else [] for i, any_ in enumerate(remarkable)]
        for own, status in zip(said, found.status if found else (), strict=False):
            own += [EXPLANATIONS[status]] if status in EXPLANATIONS and status != NOT_FITTED else []
        return said

    def adjusted(self, options: SeasonalOptions) -> SeasonalAdjustment:
        """The components of all the series, in the data's own units."""
        # Large residuals are what a search has already been through.
        with silenced(*[FitWarning] * (options.chooses and options.outliers is True)):
            parts = seasonal_adjust(self.fits, outliers=self.outliers, **options.filter)
        assert isinstance(parts, SeasonalAdjustment)
        if not self.log:
            return parts
        logs = {name: replace(part, in_logs=True) for name, part in parts._parts().items()}
        return (
            replace(parts, **logs)._added_up(self.fits.data, filter_bank(**options.filter)).levels()
        )


class SeasonalModels(eqx.Module, Result):
    """The result of `seasonal_models`: each series' logs, calendar effects, ARIMA and outliers.

    Attributes:
        names: Labels of the series, if they had any.
        searched: For each series, whether it got its model now, and not from an earlier result.
        gone: After `refit`, the series that are no longer in the data.
    """

    data: AbstractWindowed | Ragged
    names: Names = eqx.field(static=True)
    searched: Bool[np.ndarray, " series"]
    _single: bool = eqx.field(static=True)
    _given: dict[str, Any]
    _groups: tuple[SeasonalGroup, ...]
    gone: tuple[Name, ...] = eqx.field(static=True, default=())

    storable: ClassVar[bool] = True

    @property
    def _options(self) -> SeasonalOptions:
        return SeasonalOptions(**self._given)

    def __len__(self) -> int:
        return len(self.searched)

    def _in_order(self, by_group: Sequence[Sequence[Any]]) -> list[Any]:
        """What each group has for each of its series, in the order of the data."""
        found = [one for own in by_group for one in own]
        return [found[i] for i in self._order]

    @property
    def _order(self) -> Int[np.ndarray, " series"]:
        return np.argsort(np.concatenate([group.positions for group in self._groups]))

    @property
    def _specifications(self) -> list[Specification | None]:
        """That of each series, or `None` where it could not be fitted."""
        return self._in_order(
            [
                [g.specification if ok else None for ok in np.isfinite(g.fits.loglik)]
                for g in self._groups
            ]
        )

    @property
    def messages(self) -> list[list[str]]:
        """What needs saying about each series, in words."""
        return self._in_order([group.messages() for group in self._groups])

    @scheduled
    def refit(
        self,
        data: BatchLike,
        *,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> "SeasonalModels":
        """The same models, estimated again on the whole of a later release.

        Series are matched by name. One that is new, had no fit, or is no longer positive though it
        was in logs gets a choice of its own, under the first call's options. Outliers are sought
        again.
        """
        batch = _read(data)
        if (now := batch.kinds[0].regressors) != (then := Batch(self.data).kinds[0].regressors):
            raise ValueError(f"the models have {then} regressors, but the data have {now}")
        if (year := _dated_year(batch)) != (before := _dated_year(Batch(self.data))):
            raise ValueError(f"the dates show a year of {year} periods, but it was {before}")
        rows, kept = (
            matched_rows(self.names, len(self), batch.names, batch.size),
            self._specifications,
        )
        if (rows == NEW).all():
            raise ValueError(
                f"there is no model for {label(batch.names, 0)!r}, or for any other of these series"
            )
        check_history(Batch(self.data), batch, rows, updates=False)
        earlier = [None if row == NEW else kept[row] for row in rows]
        gone = vanished(self.names, len(self), rows)
        batch = batch._replace(names=batch.names or self.names)
        return replace(_fitted(batch, self._options, earlier, progress), gone=gone)

    @scheduled
    def adjust(
        self,
        *,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> "SeasonalAdjustment | BySeries[SeasonalAdjustment]":
        """The `SeasonalAdjustment` of each series in its own units, or `None` where it has no fit.

        For a series in logs, the seasonal and the irregular are factors. The list has the series'
        names, and `to_frame` gives one table. A single series gives its one adjustment.
        """

        def each(group: SeasonalGroup) -> list[SeasonalAdjustment | None]:
            whole, found = group.adjusted(self._options), group.outliers
            parts = {name: replace(part, names=None) for name, part in whole._parts().items()}
            return [
                SeasonalAdjustment(**take(parts, i), outliers=found[i] if found else None)
                if ok
                else None
                for i, ok in enumerate(np.isfinite(group.fits.loglik))
            ]

        found = self._in_order(list(map(each, self._groups)))
        return found[0] if self._single else BySeries.of(found, self.names)

    def diagnostics(self) -> SeasonalDiagnostics:
        """`seasonal_diagnostics` of every series' adjustment."""
        each = [
            replace(
                seasonal_diagnostics(g.fits, outliers=g.outliers, **self._options.filter),
                names=None,
            )
            for g in self._groups
        ]
        whole = jax.tree.map(lambda *leaves: np.concatenate(leaves)[self._order], *each)
        return take(whole, 0) if self._single else replace(whole, names=self.names)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each series: what was chosen, and the fit without outliers."""
        import pandas as pd

        def rows(group: SeasonalGroup) -> pd.DataFrame:
            fits, counts = group.final_fits(), group.found or [()] * len(group.positions)
            columns = {
                "model": str(fits.model),
                "has_mean": group.specification.model.mean,
                "log": group.log,
                "calendar": ", ".join(group.calendar),
                "outliers": [0 if one is None else len(one) for one in counts],
                "status": [str(Status(code)) for code in np.asarray(fits._code).tolist()],
                "nobs": np.asarray(fits.nobs),
                "loglik": np.asarray(fits.loglik),
                "sigma": np.asarray(fits.params.sigma),
            }
            return pd.DataFrame(columns, group.positions)

        table = pd.concat(map(rows, self._groups)).sort_index().assign(searched=self.searched)
        return table.set_axis(series_index(self.names, len(self)))

    def save(self, path: PathLike) -> None:
        """Write the models, with their options and data, to a file that `load` reads.

        Args:
            path: The file to write.
        """
        from ...estimation._storage import save

        save(self, path)

    def __repr__(self) -> str:
        fitted = sum(one is not None for one in self._specifications)
        return f"SeasonalModels({fitted:,} of {len(self):,} series fitted)"


def _read(data: BatchLike) -> Batch:
    require_x64()
    require_eager(data, because="seasonal_models cannot run under jit, grad or vmap")
    batch = Batch.of(ARIMA((0, 0, 0)), data)
    if batch.names and len(set(batch.names)) < batch.size:
        repeated = next(name for name in batch.names if batch.names.count(name) > 1)
        raise ValueError(f"models are kept by name, but several series are named {repeated!r}")
    return batch


def _dated_year(batch: Batch) -> int | None:
    """The periods in a year that the dates show, if they do."""
    from ...data._season import periods_in_year

    years = {periods_in_year(one.dates) for one in batch.kinds if one.dates}
    if len(years) > 1:
        raise ValueError("the series have several fine frequencies; take each frequency by itself")
    return years.pop() if years else None


def _sharing_dates(batch: Batch) -> Iterator[tuple[np.ndarray, Any]]:
    """The series as regular batches, with their positions."""
    if not isinstance(batch.data, Ragged):
        yield np.arange(batch.size), batch.data
        return
    alike: dict[object, list[int]] = {}
    for i, one in enumerate(batch.data.series):
        alike.setdefault(form_of(one), []).append(i)
    for rows in alike.values():
        yield np.array(rows), stack([batch.data.series[i] for i in rows])


def _specified(
    data: AbstractWindowed, options: SeasonalOptions, progress: bool | None
) -> list[Specification]:
    """What the options give, or else a choice, for each series."""
    data = in_logs(data) if options.log is True else data
    # Without dates, as for a series that is empty, there is no calendar to test.
    calendar = options.calendar if data.dates else options.calendar or ()
    if not options.chooses:
        chosen = [Specification(data.in_logs, calendar or (), options.model)] * len(data.x)
    else:
        chosen = specify(
            data,
            options.model,
            options.period,
            orders=options.choose_orders,
            try_logs=options.log == "auto",
            calendar=calendar,
            outliers=options.outliers,
            progress=progress,
        )
    return [one._replace(log=one.log or options.log is True) for one in chosen]


def _fitted(
    batch: Batch,
    options: SeasonalOptions,
    earlier: Sequence[Specification | None],
    progress: bool | None,
) -> SeasonalModels:
    """Choose for the series that have no `earlier` specification, and fit all."""
    names: list[Name] = [label(batch.names, i) for i in range(batch.size)]
    new, groups = np.zeros(batch.size, bool), []
    # Where there can be several groups, one warning below speaks for them all.
    several = options.chooses or isinstance(batch.data, Ragged)
    for positions, data in _sharing_dates(batch):
        positive, chosen = is_positive(data), [earlier[i] for i in positions]
        if options.log is True and not positive.all():
            name = names[positions[np.argmin(positive)]]
            raise ValueError(f"log=True needs positive values, but series {name!r} has others")
        new[positions] = [
            one is None or (one.log and not able) or (data.in_logs and not one.log)
            for one, able in zip(chosen, positive, strict=True)
        ]
        if len(rows := np.flatnonzero(new[positions])):
            for row, one in zip(
                rows, _specified(data.select(rows), options, progress), strict=True
            ):
                chosen[row] = one
        for one in dict.fromkeys(filter(None, chosen)):
            rows = np.flatnonzero([own == one for own in chosen])
            own = replace(data.select(rows), names=tuple(names[i] for i in positions[rows]))
            own = with_calendar(in_logs(own) if one.log else own, one.calendar)
            with silenced(*[FitWarning] * several):
                fits = fit_many(one.model, own, progress=progress)
                found = outliers_for(fits, options.outliers)
            groups.append(
                SeasonalGroup(
                    positions[rows],
                    one.log,
                    one.calendar,
                    fits,
                    None if found is None else tuple(found),
                )
            )
    result = SeasonalModels(
        batch.data, batch.names, new, batch.single, options._asdict(), tuple(groups)
    )
    if batch.single and result._specifications[0] is None:
        raise ValueError(f"the series cannot be fitted: {result.messages[0][0]}")
    if not several:
        return result
    troubled = [(name, said) for name, said in zip(names, result.messages, strict=True) if said]
    if troubled:
        name, said = troubled[0]
        warn(
            f"{len(troubled)} of {batch.size} series need a look; in {name!r}, {'; '.join(said)}",
            FitWarning,
        )
    return result


def seasonal_options(
    dated: int | None,
    model: ARIMA | None,
    log: Log,
    calendar: Sequence[str] | Literal["auto"],
    outliers: bool | At,
    period: int | None,
    seasonal_ma: str | Sequence[str],
    henderson: int | None,
) -> SeasonalOptions:
    """Check the arguments of `seasonal_models`, for dates that show a year of `dated` periods."""
    if model is not None and not isinstance(model, ARIMA):
        raise TypeError(
            f"model must be an ARIMA, or None to choose one; got {type(model).__name__}"
        )
    if period is None and not (
        period := (model.seasonal[3] if model and model.seasonal else 0) or dated
    ):
        raise ValueError("the model is not seasonal and the dates do not show a year: give period=")
    period, effects = check_integer("period", period, 2), None if dated else ()
    if calendar != "auto":
        listed = [calendar] if isinstance(calendar, str) else calendar
        effects = tuple(
            dict.fromkeys(check_choice("calendar", one, tuple(CALENDAR_EFFECTS)) for one in listed)
        )
        if {"trading-day", "weekday"} <= set(effects):
            raise ValueError("the effect trading-day includes weekday; give one of them")
    averages = seasonal_ma if isinstance(seasonal_ma, str) else tuple(seasonal_ma)
    filter_bank(period, averages, henderson)  # A mistaken filter is refused before the fitting.
    reference = model or ARIMA((0, 1, 1), (0, 1, 1, period))
    outliers = False if is_off(outliers) else outliers
    return SeasonalOptions(
        reference,
        model is None,
        check_log(reference, log),
        effects,
        outliers,
        period,
        averages,
        henderson,
    )


@scheduled
def seasonal_models(
    data: BatchLike,
    model: ARIMA | None = None,
    *,
    log: Log = "auto",
    calendar: Sequence[str] | Literal["auto"] = "auto",
    outliers: bool | At = True,
    period: int | None = None,
    seasonal_ma: str | Sequence[str] = ("3x3", "3x5"),
    henderson: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> SeasonalModels:
    """Choose and fit a model for the seasonal adjustment of each series, as `tagg adjust` does.

    The result's `adjust()` gives the components, `save` keeps the models, and `refit` takes them to
    next month's data. Whatever is given is not chosen.

    Args:
        data: One series, a batch, a list or dict, or a wide or long frame.
        model: The ARIMA of all series. By default the airline model, or one that beats it.
        log: Whether to model logarithms. `"auto"` decides for each positive series.
        calendar: Effects to remove, among `"trading-day"`, `"weekday"`, `"easter"` and
            `"length-of-month"`. `"auto"` tests them, if the data have dates.
        outliers: Whether to search for them, or their dates; see `seasonal_adjust`.
        period: Periods in a year; by default those of the model, or else of the dates.
        seasonal_ma, henderson: As in `x11_weights`.
        executor, checkpoint, progress: As in `fit_many`.
    """
    batch = _read(data)
    options = seasonal_options(
        _dated_year(batch), model, log, calendar, outliers, period, seasonal_ma, henderson
    )
    if options.calendar and not all(one.dates for one in batch.kinds):
        raise ValueError("calendar effects need data with dates")
    return _fitted(batch, options, [None] * batch.size, progress)
