"""`AutoARIMA`: the models that were chosen for a batch."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._precision import require_x64
from ..._trees import replace, require_known, take, unflatten
from ..._typing import Executor, Name, Optimizer, PathLike
from ..._warnings import FitWarning, warn
from ...batch._batch import Batch, Ragged
from ...batch._future import FutureExog, batch_with_future
from ...batch._map import map_rows
from ...batch._matching import NEW, check_history, matched_rows, vanished, with_common_frequency
from ...batch._monte_carlo import check_reps
from ...batch._names import BySeries, Names, is_name, label, position_of
from ...batch._scheduler import Scheduler, scheduled
from ...batch._trial import check_seed
from ...data._aggregated import Aggregated
from ...data._base import BatchLike
from ...data._checks import check_integer
from ...data._dates import span_of
from ...data._windowed import AbstractWindowed
from ...display._result import Result, Text
from ...estimation._fit import Fit
from ...estimation._logs import as_logged
from ...estimation._portmanteau import ChiSquaredTest, autocorrelations, portmanteau
from ...estimation._projections import (
    GroupInputs,
    Part,
    forecast_labels,
    forecasts,
    grouped_inputs,
    merged,
    one_by_one,
    shared_labels,
    side_by_side,
    smoothed,
    with_names,
)
from ...estimation._records import without_rival
from ...estimation._routes import Envelope
from ...estimation._settings import request
from ...estimation._single import assemble, fit_one
from ...estimation._status import Status
from ...inference._bootstrap import Bootstrap
from ...models._objective import Defect, Params
from ...models._projection import Projection
from ...models.arima._identification import usual_gap
from ...models.arima._model import ARIMA
from ...models.arima._shared import SIZES
from ...models.arima._structure import coefficients
from ...models.linear._base import innovations
from ...statespace._arima import Orders
from .._batches import put
from ._bootstrap import BootstrapList
from ._candidates import ANY
from ._run import Options, choose_models, positive_series, windowed
from ._selection import UNCHOSEN, Choices, in_logs
from ._stepwise import penalty

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


_FITTED = (Status.CONVERGED, Status.OUT_OF_STEPS)
_STAND_IN = (
    "its orders were not chosen: they stood in when it could not be fitted. The next refit "
    "chooses them"
)


def _with_rival(fit: Fit, free: Fit) -> Fit:
    """A chosen fit, with the rival that a `free` search of its model has found.

    That search admits roots beside the unit circle, so its own estimate may be the rival.
    """
    if not free.converged or np.isnan(free.rival_loglik):  # type: ignore[arg-type]
        return fit
    points: Any = (free.params, free.loglik), (free.rival, free.rival_loglik)
    rival, loglik = max(
        points, key=lambda one: abs(coefficients(one[0]) - coefficients(fit.params)).max()
    )
    fit = replace(fit, rival=rival, rival_loglik=loglik)
    return replace(fit, unidentified=np.asarray(fit.unidentified | fit._rivalled))


class AutoARIMA(eqx.Module, Result):
    """The result of `auto_arima`. `result[i]` or `result["name"]` is that series' ordinary `Fit`.

    Arrays have a row for each series. If a single series was given, they have no such axis.

    Attributes:
        names: Labels of the series, if they had any.
        gone: After `refit`, the names of the earlier series that the new data lacked.
    """

    data: Any
    names: Names = eqx.field(static=True)
    _single: bool = eqx.field(static=True)
    _options: Options
    _found: dict[str, np.ndarray]
    _unchosen: Bool[np.ndarray, " series"] | None = None
    """The series whose orders a refit must not keep. Files of earlier releases may mark some."""
    _searched: Bool[np.ndarray, " series"] | None = None
    gone: tuple[Name, ...] = eqx.field(static=True, default=())

    storable: ClassVar[bool] = True

    @property
    def _choices(self) -> Choices:
        return Choices(**self._found)

    def _as_given(self, rows: Any) -> Any:
        """Without the leading axis if a single series was given."""
        return rows[0] if self._single else rows

    @property
    def order(self) -> Int[np.ndarray, "*series 3"]:
        """`(p, d, q)`."""
        return self._as_given(self._choices.orders[:, :3])

    @property
    def seasonal(self) -> Int[np.ndarray, "*series 4"]:
        """`(P, D, Q, s)`."""
        return self._as_given(np.insert(self._choices.orders[:, 3:], 3, self.period, axis=1))

    @property
    def period(self) -> int:
        """The length of the season, or 1."""
        return self._options.period

    @property
    def has_mean(self) -> Bool[np.ndarray, "*series"]:
        """Whether there is a mean or, with differencing, a drift."""
        return self._as_given(self._choices.mean)

    @property
    def log(self) -> Bool[np.ndarray, "*series"]:
        """Whether the model describes logarithms."""
        return self._as_given(self._choices.log)

    @property
    def searched(self) -> Bool[np.ndarray, "*series"]:
        """Whether the orders were searched for this time, and not kept from an earlier result."""
        searched = np.ones(len(self), bool) if self._searched is None else self._searched
        return self._as_given(searched)

    @property
    def loglik(self) -> Float[np.ndarray, "*series"]:
        """The log-likelihood, of the logs where they are modelled."""
        return self._as_given(self._choices.loglik)

    @property
    def nobs(self) -> Int[np.ndarray, "*series"]:
        """The observations that count: those neither missing nor used up by differencing."""
        return self._as_given(self._choices.nobs)

    @property
    def criterion(self) -> Float[np.ndarray, "*series"]:
        """The value of the criterion that was minimised."""
        return self._as_given(self._choices.score)

    @property
    def status(self) -> Status | Int[np.ndarray, " series"]:
        """A `Status`; for a batch, an array of their integer values."""
        return Status(int(self._choices.code[0])) if self._single else self._choices.code

    @property
    def converged(self) -> Bool[np.ndarray, "*series"]:
        """Whether a model was fitted."""
        return self._as_given(self._choices.code == 0)

    @property
    def messages(self) -> list[str] | list[list[str]]:
        """What needs saying, in words; for a batch, a list for each series."""
        return self._as_given([self._messages_of(i) for i in range(len(self))])

    def _messages_of(self, i: int) -> list[str]:
        code, defect = self._found["code"][i], int(self._found["defect"][i])
        if code in _FITTED:
            said = ["the search stopped short of an optimum"] * bool(code == Status.OUT_OF_STEPS)
            return said + [_STAND_IN] * bool(self._unchosen is not None and self._unchosen[i])
        model = self._model(i)
        why = (
            replace(model, mean=False).describe_defect(defect, self.data.select(i))
            if defect
            else "no candidate could be fitted"
        )
        stands_in = np.isfinite(self._found["params"][i, :-1]).all()
        return [why] + [f"{model} with its plain mean stands in"] * bool(stands_in)

    def __len__(self) -> int:
        return len(self._found["code"])

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def _position(self, index: int | str) -> int:
        if isinstance(index, int | np.integer):
            return range(len(self))[index]
        if not is_name(index, self.names):
            raise TypeError(f"one series is picked by its position or name; got {index!r}")
        return position_of(index, self.names)

    def _model(self, rows: int | np.ndarray) -> ARIMA:
        """The smallest model that holds those of some series with the same differences."""
        p, d, q, *seasonal = np.atleast_2d(self._found["orders"][rows]).max(0).tolist()
        return ARIMA((p, d, q), (*seasonal, self.period), mean=self._found["mean"][rows].any())

    def _params(self, model: ARIMA, rows: int | np.ndarray) -> Params:
        """The estimates of some series as parameters of `model`."""
        o, most, flat = model._orders, self._options.most, self._found["params"][rows]
        kept = [
            j < own
            for own, size in zip((o.p, o.q, o.P, o.Q), most, strict=True)
            for j in range(size)
        ]
        flat = flat[..., kept + [True] * (flat.shape[-1] - len(kept))]
        return unflatten(model.template(self.data.select(0)), flat)

    @property
    def _envelope(self) -> Envelope | None:
        """Orders and slots that hold every model of a batch, so that their fits share programs."""
        if len(self) == 1:
            return None
        terms = self._found["orders"][:, [0, 2, 3, 5]]
        p, q, seasonal_p, seasonal_q = terms.max(0).tolist()
        orders = Orders(p, 0, q, seasonal_p, 0, seasonal_q, self.period)
        return Envelope(orders, int(terms.sum(1).max()))

    def __getitem__(self, index: int | str) -> Fit:
        """One series' fit. Its standard errors are found now."""
        i = self._position(index)
        model, data, one = self._model(i), self.data.select(i), take(self._choices, i)
        params, data = self._params(model, i), _as_logs(data) if one.log else data
        options: dict[str, Any] = dict.fromkeys(("fixed", "optimizer", "starts", "key")) | {
            "cov": "hessian"
        }
        if np.isfinite(one.loglik):
            refit = functools.partial(fit_one, model, data, self._envelope, **options)
            fit = refit(init=params, max_steps=1 if one.code else None)
            fit = replace(
                fit, params=params, loglik=np.asarray(one.loglik), _code=np.asarray(one.code)
            )
            if one.code or usual_gap(data) == 1:
                return fit
            return _with_rival(fit, refit(init=None, max_steps=None))
        call = request(model, data, None, init=None, max_steps=None, **options)
        blank, no = np.full(len(call.used), np.nan), np.zeros((), bool)
        numbers = (one.loglik, one.nobs, one.code, one.defect, 0, no, no, 0)
        found = without_rival(blank, blank, np.outer(blank, blank), *map(np.asarray, numbers))
        return replace(assemble(model, data, call, found), params=params)

    def _posed(self, logs: bool) -> Iterator[GroupInputs]:
        """Series with the same differences and seasons share a model, with zeros for the rest."""
        found = self._choices
        kinds, chosen = found.orders[:, [1, 3, 4, 5]], found.log == logs
        kinds = np.c_[kinds, found.mean & (kinds[:, 0] + kinds[:, 2] > 1)]
        # One program for states of any size is quicker than another for the smallest.
        least = SIZES[0][0] + 1 if kinds[:, 1:4].any() else 0
        for kind in np.unique(kinds[chosen], axis=0):
            rows = np.flatnonzero((kinds == kind).all(1) & chosen)
            model, change = self._model(rows), in_logs if logs else None
            given = self._params(model, rows), self.data.select(rows), change, least
            yield from ((rows[own], *rest) for own, *rest in grouped_inputs(model, *given))  # type: ignore[misc]

    def _parts(
        self, project: Callable[..., Iterator[Part]], *options: int | np.ndarray
    ) -> Iterator[Part]:
        """The projections of groups of series, in the data's own units."""
        for logs in np.unique(self._choices.log).tolist():
            for rows, part in project(merged(self._posed(logs)), *options):
                yield rows, replace(part, in_logs=True).levels() if logs else part

    def _batch(self, parts: Iterator[Part], labels: list[dict[str, Any]]) -> Projection:
        """The parts as one, with the labels that all series share."""
        whole = side_by_side(list(parts))
        shared = shared_labels(labels)
        return replace(jax.tree.map(self._as_given, whole), names=self.names, **shared)

    def _series(self, every: bool) -> list[AbstractWindowed]:
        """The series; or, unless `every` one is needed, a batch that they form."""
        if isinstance(self.data, Ragged):
            return windowed(self.data)
        return [self.data.select(i) for i in range(len(self))] if every else [self.data]

    def _listed(self, parts: Iterator[Part], labels: list[dict[str, Any]]) -> BySeries:
        return BySeries.of(one_by_one(parts, labels), self.names)

    @scheduled
    def forecast(
        self,
        h: int,
        *,
        exog: FutureExog | None = None,
        each: bool = False,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Any:
        """The next `h` fine periods of every series, as one `Projection` in the data's own units.

        A series in logs gets its median and a skewed band, as from `Projection.levels`.

        Args:
            exog: The regressors in those periods, as in `Fit.forecast`.
            each: Give a list instead, with a `Projection` for each series.
            executor, checkpoint, progress: As in `fit_many`.
        """
        h = check_integer("h", h, 1)
        if exog is not None:
            data = batch_with_future(Batch(self.data, self.names), exog, h)
            return replace(self, data=data).forecast(h, each=each)
        labels = [forecast_labels(one, h) for one in self._series(each)]
        return (self._listed if each else self._batch)(self._parts(forecasts, h), labels)

    @scheduled
    def smooth(
        self,
        *,
        each: bool = False,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Any:
        """The fine series given all the data, on the longest grid.

        Args:
            each: Give a list instead, with a `Projection` for each series.
        """
        series = self._series(each)
        periods = max(one.span() or 0 for one in series)
        labels = [{"dates": span_of(one.dates, 0, periods), "origin": 0} for one in series]
        parts = self._parts(smoothed, periods, self._choices.log)
        return (self._listed if each else self._batch)(parts, labels)

    def _innovations(self) -> tuple[Float[np.ndarray, " series"], Float[np.ndarray, "series n"]]:
        """Each series' log-likelihood at its estimates, and its residuals, padded with NaN."""
        longest = max(one.x.shape[-1] for one in windowed(self.data))
        loglik, residuals = np.zeros(len(self)), np.full((len(self), longest), np.nan)
        for logs in np.unique(self._choices.log).tolist():
            for rows, inputs, _ in merged(self._posed(logs)):
                given = inputs.values, inputs.data, inputs.plan
                terms, own = map_rows(innovations, *given, shared=(inputs.model,))
                loglik[rows], residuals[rows, : own.shape[1]] = terms.sum(1), own[:, :longest]
        stand_in = ~np.isin(self._choices.code, _FITTED)
        loglik[stand_in] = residuals[stand_in] = np.nan
        return loglik, residuals

    @scheduled
    def residuals(
        self,
        *,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Float[np.ndarray, "*series n"] | BySeries:
        """Standardised innovations, NaN for observations that do not count and for a stand-in.

        Series that differ in their lengths or dates give a list.
        """
        rows = self._innovations()[1]
        if not isinstance(self.data, Ragged):
            return self._as_given(rows)
        pairs = zip(rows, windowed(self.data), strict=True)
        return BySeries.of((row[: len(one.x)] for row, one in pairs), self.names)

    def residual_frame(self) -> "pd.DataFrame":
        """The `residuals` as one frame by date, and by series for a batch."""
        from ...estimation._summary import residual_frame

        found: Any = self.residuals()
        return residual_frame(
            Batch(self.data, self.names, self._single), [found] if self._single else found
        )

    @scheduled
    def autocorrelations(
        self,
        lags: int = 24,
        *,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Float[np.ndarray, "*series lags"]:
        """Autocorrelations of the residuals, at lags of 1 to `lags` observations.

        Args:
            lags: The longest lag.
        """
        residuals: Any = self._innovations()[1]
        return self._as_given(autocorrelations(residuals, lags))

    @scheduled
    def ljung_box(
        self,
        lags: int | None = None,
        *,
        box_pierce: bool = False,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> ChiSquaredTest:
        """`Fit.ljung_box` of every series, each with the degrees of freedom of its own model.

        Args:
            lags: The longest lag, in observations. `None` leaves ten degrees of freedom.
            box_pierce: Leave out the small-sample correction.
        """
        residuals: Any = self._innovations()[1]
        terms, table = self._choices.terms, np.zeros((3, len(self)))
        for own in np.unique(terms)[::-1].tolist():
            rows = terms == own
            test = portmanteau(residuals[rows], lags, own, box_pierce)
            table[:, rows] = np.broadcast_arrays(*test)
        columns = table[0], table[1].astype(int), table[2]
        return with_names(ChiSquaredTest(*map(self._as_given, columns)), self.names)

    def bootstrap(
        self,
        reps: int = 999,
        *,
        seed: int = 0,
        optimizer: Optimizer = None,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Bootstrap | BootstrapList:
        """`Fit.bootstrap` of each series, with its orders held and the seed `seed + i`.

        A batch gives a list that has `forecast`, `smooth` and `to_frame`, with `None` for a
        stand-in. Bands are in the data's own units. Each distinct model compiles its own programs.
        """
        reps, seed = check_reps(reps, 2), check_seed(seed)
        scheduler = Scheduler(executor, checkpoint, progress)
        if self._single:
            return Bootstrap(self[0], reps, seed, scheduler, optimizer, in_levels=True)
        found = BootstrapList.of([None] * len(self), self.names)
        fitted = np.flatnonzero(np.isin(self._choices.code, _FITTED)).tolist()
        with scheduler.bar("series", 0, len(fitted)) as advance:
            for i in fitted:
                own = Scheduler(executor, checkpoint and Path(checkpoint, f"choice-{i}"), False)
                found[i] = Bootstrap(self[i], reps, seed + i, own, optimizer, in_levels=True)
                advance(1)
        return found

    def _kept(self, batch: Batch, rows: Int[np.ndarray, " series"]) -> Choices:
        """The choices in these `rows` for the series of `batch`, `UNCHOSEN` where none serves.

        That is so for a new series, a stand-in, and logs of what is no longer positive.
        """
        kept = take(self._choices, rows)
        unchosen = (rows == NEW) | ~np.isin(kept.code, _FITTED)
        unchosen |= kept.log & ~positive_series(batch.data)
        unchosen |= self._unchosen is not None and self._unchosen[rows]
        return kept._replace(code=np.where(unchosen, UNCHOSEN, kept.code))

    def _marked(self, which: Sequence[Name] | np.ndarray) -> Bool[np.ndarray, " series"]:
        """The `_unchosen` series, with those that some names, positions or a mask pick."""
        marked = np.zeros(len(self), bool) if self._unchosen is None else self._unchosen.copy()
        picks: list[Any] = [which] if isinstance(which, str | np.bool_) else list(which)
        if picks and all(isinstance(one, bool | np.bool_) for one in picks):
            if len(picks) != len(self):
                raise ValueError(f"search has {len(picks)} entries for {len(self)} series")
            return marked | np.array(picks)
        marked[[self._position(one) for one in picks]] = True
        return marked

    def _matched(self, batch: Batch) -> Int[np.ndarray, " series"]:
        """The row of each series of `batch`, or `NEW`."""
        rows = matched_rows(self.names, len(self), batch.names, batch.size)
        if (rows == NEW).all():
            raise ValueError(
                f"no orders were chosen for a series named {label(batch.names, 0)!r}, or for any "
                f"other of these; the first earlier name is {label(self.names, 0)!r}"
            )
        return rows

    def _continued(self, batch: Batch) -> tuple["AutoARIMA", Float[np.ndarray, "series n"]]:
        """The same estimates with longer series, which any new ones follow in `batch`.

        Those that have no model get one. The residuals come back too.
        """
        batch, rows = with_common_frequency(batch), np.arange(batch.size)
        kept = self._kept(batch, np.where(rows < len(self), rows, NEW))
        searched = kept.code == UNCHOSEN
        if len(at := np.flatnonzero(searched)):
            if len({one.regressors for one in windowed(batch.data)}) > 1:
                raise ValueError("every series of a batch must have the same number of regressors")
            some = batch.data.select(at), tuple(label(batch.names, i) for i in at)
            _, found = choose_models(*some, self._options, None, None, Scheduler(), None)
            room = max(kept.scores.shape[1], found.scores.shape[1])
            kept = put(kept.with_room(room), at, found.with_room(room))
        result = AutoARIMA(batch.data, batch.names, self._single, self._options, kept._asdict())
        loglik, residuals = result._innovations()
        nobs, regressors = (~np.isnan(residuals)).sum(1), batch.data.select(0).regressors
        parameters = kept.terms + kept.mean + regressors + 1
        score = penalty(self._options.criterion, parameters, nobs) - 2 * loglik
        numbers = kept._replace(loglik=loglik, nobs=nobs, score=score)._asdict()
        result = replace(result, _found=numbers, _searched=searched)
        result._warn_of_failures(searched & (kept.code != 0))
        return result, residuals

    def _warn_of_failures(self, failed: Bool[np.ndarray, " series"]) -> None:
        if failed.any():
            first = int(failed.argmax())
            warn(
                f"{failed.sum()} of {len(self)} series got no fitted model; in series "
                f"{label(self.names, first)!r}, {'; '.join(self._messages_of(first))}",
                FitWarning,
            )

    def refit(
        self,
        data: BatchLike | None = None,
        *,
        search: Sequence[Name] | Bool[np.ndarray, " series"] = (),
        optimizer: Optimizer = None,
        chunk: int | None = None,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> "AutoARIMA":
        """The same orders, estimated again on the whole history of each series.

        Series are matched by name, in any order. Those that have vanished are dropped, and listed
        in `gone`. Orders are chosen for new series, for those that had only a stand-in and, with
        `log="auto"`, for those in logs that are no longer positive; `searched` marks them.

        Args:
            data: By default this result's own, to which `update` may have added rows.
            search: Further series whose orders are to be chosen afresh, by name or position, or as
                a mask such as `chosen.nobs < 36`.
        """
        scheduler = Scheduler(executor, checkpoint, progress)
        batch = Batch(self.data, self.names, self._single) if data is None else read(data)
        earlier = replace(self, _unchosen=self._marked(search))
        return choose(batch, self._options, earlier, chunk, scheduler, optimizer)

    def candidates(self, index: int | str = 0) -> "pd.DataFrame":
        """The candidates for one series in the order tried, with why any was passed over.

        Args:
            index: The series' position or name.
        """
        from ._display import candidates_frame

        return candidates_frame(self, index)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each series: its orders, criterion, status and estimates."""
        from ._display import choices_frame

        return choices_frame(self)

    def describe(self, index: int | str = 0) -> str:
        """One series' model in words, such as `ARIMA(0,1,1) with drift, in logs`."""
        i = self._position(index)
        model = self._model(i)
        mean = " with drift" if model._orders.starts else " with mean"
        return f"{model}{mean * model.mean}{', in logs' * bool(self._found['log'][i])}"

    def summary(self) -> str:
        """The models that were chosen most often; for a single series, its fit."""
        if self._single:
            return Text(f"{self!r}\n\n{self[0].summary()}")
        counts = Counter(map(self.describe, range(len(self)))).most_common()
        lines = [f"{count:8,}  {model}" for model, count in counts[:10]]
        if rest := counts[10:]:
            lines.append(f"{sum(count for _, count in rest):8,}  {len(rest):,} other models")
        return Text("\n".join([repr(self), *self._changes(), "", *lines]))

    def _changes(self) -> list[str]:
        """The lines of a summary that say how the series differ from an earlier result's."""
        rows = [] if self._searched is None else np.flatnonzero(self._searched)
        kinds = {"searched afresh": [label(self.names, i) for i in rows], "gone": self.gone}
        return [
            f"{len(names):,} {what}: {', '.join(map(str, names[:5]))}{', ...' * (len(names) > 5)}"
            for what, names in kinds.items()
            if names
        ]

    def plot(self, index: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion of each candidate for one series, and return the axes.

        Args:
            index: The series' position or name.
        """
        from ._display import plot_candidates

        return plot_candidates(self, index, ax)

    def save(self, path: PathLike) -> None:
        """Write the result, with its data, to a file that `load` reads.

        Args:
            path: The file to write.
        """
        from ...estimation._storage import save

        save(self, path)

    def __repr__(self) -> str:
        name, tried = (
            self._options.criterion.upper().replace("AICC", "AICc"),
            (self._found["tried"][..., 0] >= 0).sum(),
        )
        what = (
            self.describe()
            if self._single
            else f"{np.sum(self.converged):,} of {len(self):,} series fitted"
        )
        return f"AutoARIMA({what}; by {name} among {tried:,} candidates)"


def read(data: BatchLike) -> Batch:
    """Whatever was passed, as known series."""
    require_x64()
    require_known(data, because="auto_arima cannot run under jit, grad or vmap")
    return with_common_frequency(Batch.of(ANY, data))


def choose(
    batch: Batch,
    options: Options,
    earlier: AutoARIMA | None,
    chunk: int | None,
    scheduler: Scheduler,
    optimizer: Optimizer,
) -> AutoARIMA:
    """Run the search, or keep what serves of an `earlier` result's models, and report failures."""
    (data, names, single), kept, searched, gone = batch, None, None, ()
    if earlier is not None:
        rows = earlier._matched(batch)
        check_history(Batch(earlier.data), batch, rows)
        kept = earlier._kept(batch, rows)
        searched = kept.code == UNCHOSEN
        gone = vanished(earlier.names, len(earlier), rows)
    options, found = choose_models(data, names, options, kept, chunk, scheduler, optimizer)
    result = AutoARIMA(data, names, single, options, found._asdict(), None, searched, gone)
    if np.all(found.defect >= Defect.MODEL):
        raise ValueError(result._messages_of(0)[0])
    result._warn_of_failures(found.code != 0)
    return result


def _as_logs(data: AbstractWindowed) -> AbstractWindowed:
    """One series in the container whose projections know their way back to levels."""
    if not isinstance(data, Aggregated):
        return replace(data, log=True)
    return as_logged(data)
