"""`AutoARIMA`: the models that were chosen for a batch."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._precision import require_x64
from ..._trees import is_traced, replace, take, unflatten
from ..._typing import Executor, Optimizer, PathLike
from ..._warnings import FitWarning, warn
from ...batch._batch import Batch, Ragged
from ...batch._names import BySeries, Names, is_name, label, position_of
from ...batch._scheduler import Scheduler, scheduled
from ...data._aggregated import Aggregated
from ...data._base import BatchLike
from ...data._checks import check_integer
from ...data._dates import span_of
from ...data._mixed import MixedFrequency
from ...data._windowed import AbstractWindowed
from ...display._axes import panels, series_index
from ...display._result import Result, Text
from ...estimation._fit import Fit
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
)
from ...estimation._records import without_rival
from ...estimation._routes import Envelope
from ...estimation._settings import request
from ...estimation._single import assemble, fit_one
from ...estimation._status import Status
from ...models._objective import Defect, Params
from ...models._projection import Projection
from ...models.arima._identification import usual_gap
from ...models.arima._model import ARIMA
from ...models.arima._shared import SIZES
from ...models.arima._structure import coefficients
from ...statespace._arima import Orders
from ._candidates import ANY
from ._run import Options, choose_models, windowed
from ._selection import Choices, in_logs
from ._stepwise import Verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


_VERDICTS = {
    Verdict.ADMISSIBLE: "",
    Verdict.UNIT_ROOT: "a root at the unit circle",
    Verdict.UNIDENTIFIED: "not identified",
    Verdict.FAILED: "failed",
}
_FITTED = (Status.CONVERGED, Status.OUT_OF_STEPS)
_UNCHOSEN = (
    "its orders were not chosen: they stood in when it could not be fitted, and a refit keeps "
    "them. Choose its orders afresh"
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
    """

    data: Any
    names: Names = eqx.field(static=True)
    _single: bool = eqx.field(static=True)
    _options: Options
    _found: dict[str, np.ndarray]
    _unchosen: Bool[np.ndarray, " series"] | None = None
    """After `refit`: the series whose orders no search has chosen."""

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
    def loglik(self) -> Float[np.ndarray, "*series"]:
        """The log-likelihood, of the logs where they are modelled."""
        return self._as_given(self._choices.loglik)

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
            return said + [_UNCHOSEN] * bool(self._unchosen is not None and self._unchosen[i])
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
        each: bool = False,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Any:
        """The next `h` fine periods of every series, as one `Projection` in the data's own units.

        A series in logs gets its median and a skewed band, as from `Projection.levels`.

        Args:
            each: Give a list instead, where each series has its own dates.
            executor, checkpoint, progress: As in `fit_many`.
        """
        h = check_integer("h", h, 1)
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
        """The fine series given all the data, on the longest grid. See `forecast` for `each`."""
        series = self._series(each)
        periods = max(one.span() or 0 for one in series)
        labels = [{"dates": span_of(one.dates, 0, periods), "origin": 0} for one in series]
        parts = self._parts(smoothed, periods, self._choices.log)
        return (self._listed if each else self._batch)(parts, labels)

    def _matched(self, names: Names, series: int) -> Int[np.ndarray, " series"]:
        """The rows for new data: by name where both sides have names, or else by position."""
        if names and self.names and names != self.names:
            counts = Counter(self.names) | Counter(names)
            if repeated := [name for name in names if counts[name] > 1]:
                raise ValueError(
                    f"several series are named {repeated[0]!r}, so they cannot be matched by name; "
                    "rename them, or keep all series in their earlier order"
                )
            places = {name: i for i, name in enumerate(self.names)}
            if unknown := [name for name in names if name not in places]:
                raise ValueError(f"no orders were chosen for a series named {unknown[0]!r}")
            return np.array([places[name] for name in names])
        if series != len(self):
            raise ValueError(f"orders were chosen for {len(self)} series, but there are {series}")
        return np.arange(series)

    def refit(
        self,
        data: BatchLike,
        *,
        optimizer: Optimizer = None,
        chunk: int | None = None,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> "AutoARIMA":
        """The same models, estimated again on new data for the same series."""
        scheduler = Scheduler(executor, checkpoint, progress)
        return choose(data, self._options, self, chunk, scheduler, optimizer)

    def candidates(self, index: int | str = 0) -> "pd.DataFrame":
        """The candidates for one series in the order tried, with why any was passed over."""
        import pandas as pd

        one = take(self._choices, self._position(index))
        tried = one.tried[one.tried[:, 0] >= 0].astype(int)
        frame = pd.DataFrame(tried[:, :4], columns=pd.Index(list("pqPQ")))
        frame = frame.assign(d=one.orders[1], D=one.orders[4])[list("pdqPDQ")]
        chosen = (frame == one.orders).all(axis=1) & (tried[:, 4] == one.mean) & (one.code == 0)
        return frame.assign(
            mean=tried[:, 4] > 0,
            **{self._options.criterion: one.scores[: len(tried)]},
            passed_over=[_VERDICTS[Verdict(code)] for code in tried[:, 5]],
            chosen=chosen,
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row for each series: its orders, criterion, status and estimates."""
        import pandas as pd

        found, index = self._choices, series_index(self.names, len(self))
        frame = pd.DataFrame(found.orders, index, pd.Index(list("pdqPDQ")))
        about = {
            "s": self.period,
            "log": found.log,
            "loglik": found.loglik,
            self._options.criterion: found.score,
        }
        about |= {"nobs": found.nobs, "status": [str(Status(code)) for code in found.code.tolist()]}
        estimates, at = {}, 0
        for name, orders, most in zip(
            ("ar", "ma", "sar", "sma"),
            found.orders.T[[0, 2, 3, 5]],
            self._options.most,
            strict=True,
        ):
            for j in range(orders.max()):
                estimates[f"{name}[{j}]"] = np.where(j < orders, found.params[:, at + j], np.nan)
            at += most
        example, slopes = self.data.select(0), found.params[:, at + 1 : -1].T
        estimates["mean"] = np.where(found.mean, found.params[:, at], np.nan)
        labels = example.exog_names or range(len(slopes))
        estimates |= {f"beta[{name}]": column for name, column in zip(labels, slopes, strict=True)}
        return frame.assign(**about, **estimates, sigma=found.params[:, -1])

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
        return Text("\n".join([repr(self), "", *lines]))

    def plot(self, index: int | str = 0, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion of each candidate for one series, and return the axes."""
        candidates, criterion = self.candidates(index), self._options.criterion
        (axes,) = panels(1, ax)
        passed = candidates.passed_over != ""
        kinds = (
            (~passed, "o", "candidate"),
            (passed, "x", "passed over"),
            (candidates.chosen, "*", self.describe(index)),
        )
        for rows, marker, text in kinds:
            size = 14 if marker == "*" else 5
            axes.plot(candidates[criterion][rows], marker, markersize=size, label=text)
        axes.set(xlabel="candidate", ylabel=criterion)
        axes.legend(frameon=False)
        return axes

    def save(self, path: PathLike) -> None:
        """Write the result, with its data, to a file that `load` reads."""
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


def choose(
    data: BatchLike,
    options: Options,
    earlier: AutoARIMA | None,
    chunk: int | None,
    scheduler: Scheduler,
    optimizer: Optimizer,
) -> AutoARIMA:
    """Run the search, or fit the models of an `earlier` result again, and report failures."""
    require_x64()
    if is_traced(data):
        raise TypeError("auto_arima cannot run under jit, grad or vmap")
    batch, names, single = given = Batch.of(ANY, data)
    series = given.size
    kept = unchosen = None
    if earlier is not None:
        rows = earlier._matched(names, series)
        kept = take(earlier._choices, rows)
        unchosen = ~np.isin(kept.code, _FITTED)
        unchosen |= earlier._unchosen is not None and earlier._unchosen[rows]
    options, found = choose_models(batch, names, options, kept, chunk, scheduler, optimizer)
    result = AutoARIMA(batch, names, single, options, found._asdict(), unchosen)
    if np.all(found.defect >= Defect.MODEL):
        raise ValueError(result._messages_of(0)[0])
    standing = unchosen is not None and unchosen & (found.code == 0)
    for what, holds in (("got no fitted model", found.code), ("kept a stand-in model", standing)):
        if len(troubled := np.flatnonzero(holds)):
            first = int(troubled[0])
            warn(
                f"{len(troubled)} of {series} series {what}; in series "
                f"{label(names, first)!r}, {'; '.join(result._messages_of(first))}",
                FitWarning,
            )
    return result


def _as_logs(data: AbstractWindowed) -> AbstractWindowed:
    """One series in the container whose projections know their way back to levels."""
    if not isinstance(data, Aggregated):
        return replace(data, log=True)
    k, stop = np.asarray(data.k), np.cumsum(data.k)
    x, start, stop = (np.asarray(a)[k > 0] for a in (data.x, stop - k, stop))
    how: Any = data.how  # Weighted windows, growth rates among them, are never put in logs.
    found = MixedFrequency(x, start, stop, how=how, exog=data.exog, log=True)
    return replace(found, dates=data.dates, exog_names=data.exog_names)
