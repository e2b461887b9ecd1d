"""`Fit`: the result of fitting one series or many."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._shocks import Shocks
from .._trees import (
    array_module,
    entry_names,
    is_traced,
    is_tracing,
    leaf_names,
    on_host,
    replace,
    take,
    unflatten,
)
from .._typing import Executor, Levels, Optimizer, PathLike
from ..batch._batch import Batch, Ragged
from ..batch._future import FutureExog, batch_with_future
from ..batch._groups import shared_and_own
from ..batch._map import map_chunks, map_rows, map_series
from ..batch._names import BySeries, Names, is_name, position_of
from ..batch._scheduler import Scheduler, scheduled
from ..data._base import AbstractData, DataLike
from ..data._checks import check_integer
from ..display._result import Result
from ..models._base import AbstractModel
from ..models._hooks import P, Simulates, simulate_with
from ..models._projection import Projection
from ..models._user_code import is_users
from ._bounds import Box
from ._delta import check_covariance, with_parameter_error
from ._model_methods import ModelMethods, bound_method
from ._portmanteau import ChiSquaredTest, autocorrelations, portmanteau
from ._prior import Prior
from ._projections import in_groups, with_names
from ._records import RIVAL_GAP, Pooling
from ._settings import CovKind
from ._status import Status

if TYPE_CHECKING:
    import pandas as pd

    from ..inference._bootstrap import Bootstrap

R = TypeVar("R")


class Fit(eqx.Module, ModelMethods, Result, Generic[P]):
    """Maximum-likelihood estimates. For a batch every leaf has a leading axis; `fits[i]` is one.

    Any method of the model that takes `params` and `data` can be called here without them. For a
    batch, each also takes the `executor`, `checkpoint` and `progress` of `fit_many`. Where its
    series differ in length or dates, a result is a list with one for each; a list of projections
    has the methods of one.

    Attributes:
        data: What was fitted, in its container; a sequence of them if their shapes differ.
        params: The estimates in natural units; NaN if the series could not be fitted.
        se: Their standard errors: zero if fixed, NaN on a bound that binds or with `cov=None`, and
            infinite where the likelihood is flat.
        cov: The covariance of all entries of `params`, in the order of `entries`.
        nobs: The observations that count: those neither missing nor used up by differencing.
        steps: Evaluations of the likelihood, over all starts.
        boundary: Whether an estimate lies on the edge of the valid values.
        unidentified: Whether other parameter values explain the data as well.
        rival: Where windows can hide cycles, the best parameters with other dynamics: another
            optimum, or the estimate without its hidden cycles. NaN if the search met none.
            Within 2 of `loglik`, it makes the fit `unidentified`. It has no
            derivative, and is `None` in a fit that was saved without one.
        rival_loglik: Its log-likelihood.
        log_prior: The log prior at the estimates, which `loglik` leaves out; `None` without one.
        df: The number of free parameters of a series, shared ones included.
        names: Labels of the series in a batch, if they had any.
    """

    model: AbstractModel[P]
    data: Any
    params: P
    se: P
    cov: Float[Array, "*batch entries entries"]
    loglik: Float[Array, "*batch"]
    nobs: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    boundary: Bool[Array, "*batch"]
    unidentified: Bool[Array, "*batch"]
    _code: Int[Array, "*batch"]
    _defect: Int[Array, "*batch"]
    _remarks: Int[Array, "*batch"]
    df: int = eqx.field(static=True)
    _cov_kind: CovKind = eqx.field(static=True)
    _fixed: tuple[bool, ...] = eqx.field(static=True)
    _used: tuple[bool, ...] = eqx.field(static=True)
    names: Names = eqx.field(static=True, default=None)
    rival: P | None = None
    rival_loglik: Float[Array, "*batch"] | None = None
    log_prior: Float[Array, "*batch"] | None = None
    _rival_log_prior: Float[Array, "*batch"] | None = None
    _prior: Prior | str | None = eqx.field(static=True, default=None)
    """Only its name, if the function is not at hand."""
    _box: Box | None = eqx.field(static=True, default=None)
    _pooling: Pooling | None = eqx.field(static=True, default=None)

    @property
    def _shared(self) -> Bool[np.ndarray, " entries"]:
        """Which entries were pooled. An analysis may keep only the first entries of a fit."""
        size = len(self._fixed)
        return np.array(self._pooling.shared[:size] if self._pooling else [False] * size, bool)

    @property
    def shared(self) -> tuple[str, ...]:
        """The names of the parameters that the series of a pooled fit have in common."""
        like = take(self.params, 0) if self._batched else self.params
        masks = jax.tree.leaves(unflatten(like, self._shared))
        return tuple(name for name, own in zip(leaf_names(like), masks, strict=True) if own.any())

    @property
    def _is_whole_pool(self) -> bool:
        """Whether these are all the series that were pooled, with the values that they had."""
        if not (self._pooling and self._batched):
            return False
        counted = np.isfinite(self.loglik)
        found = counted.sum(), np.sum(self.nobs, where=counted)
        return found == (self._pooling.series, self._pooling.nobs)

    @property
    def bounds(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The lower and upper bounds of each parameter that was given any; infinite for none."""
        if self._box is None:
            return {}
        like = take(self.params, 0) if self._batched else self.params
        sides = (jax.tree.leaves(unflatten(like, np.array(side))) for side in self._box)
        named = zip(leaf_names(like), zip(*sides, strict=True), strict=True)
        return {name: pair for name, pair in named if np.isfinite(pair).any()}

    @property
    def prior(self) -> Prior | None:
        """The log density that was added to the likelihood, as a function of the parameters."""
        if isinstance(self._prior, str):
            raise TypeError(
                f"this needs the prior {self._prior}, which the fit does not hold: pass it to load "
                "in types=, or fit with one that closes over no traced value"
            )
        return self._prior

    @property
    def _estimator(self) -> dict[str, Any]:
        """The options, besides `fixed`, that make a fit to other data the same kind of estimate."""
        if self._pooling:
            raise ValueError(
                f"this refits each series alone, but {', '.join(self.shared)} came from pooling "
                "them; use se and uncertain_params=True, or fit again with the shared values in "
                "fixed=, which takes them as known"
            )
        return {"prior": self.prior, "bounds": self.bounds or None}

    @property
    def _as_maximised(self) -> Self:
        """The fit with the log posterior in place of the log-likelihood."""
        if self.log_prior is None or self._rival_log_prior is None:
            return self
        rival = self._rival_log_prior + (np.nan if self.rival_loglik is None else self.rival_loglik)
        added = {"loglik": self.loglik + self.log_prior, "rival_loglik": rival}
        return replace(self, **added, log_prior=None, _rival_log_prior=None)

    @property
    def _batched(self) -> bool:
        return np.ndim(self.loglik) > 0

    @property
    def _rival_gap(self) -> Float[Array, "*batch"]:
        """How far below the estimate the rival lies, prior included; NaN if there is none."""
        own = self._as_maximised
        return own.loglik - (np.nan if own.rival_loglik is None else own.rival_loglik)

    @property
    def _rivalled(self) -> Bool[Array, "*batch"]:
        return self._rival_gap < RIVAL_GAP

    @property
    def status(self) -> Status | Int[Array, "*batch"]:
        """A `Status`; for a batch or under `jit`, an array of their integer values."""
        return self._code if self._batched or is_traced(self._code) else Status(int(self._code))

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether an optimum was reached."""
        return self._code == int(Status.CONVERGED)

    @property
    def _charged(self) -> tuple[int, float]:
        """The free parameters of a series' own, and its part of the shared ones."""
        if not (pooling := self._pooling):
            return self.df, 0
        return self.df - pooling.df, pooling.df / max(pooling.series, 1)

    @property
    def aic(self) -> Float[Array, "*batch"]:
        """`2 df - 2 loglik`. Pooled series split the shared parameters: add theirs up."""
        return 2 * sum(self._charged) - 2 * self.loglik

    @property
    def bic(self) -> Float[Array, "*batch"]:
        """`df log(nobs) - 2 loglik`. A shared parameter counts once, with all observations."""
        xp, (own, part) = array_module(self.nobs), self._charged
        pooled = part * math.log(max(self._pooling.nobs, 1)) if self._pooling else 0
        return own * xp.log(xp.maximum(self.nobs, 1)) + pooled - 2 * self.loglik

    @property
    def entries(self) -> list[str]:
        """A label for each row of `cov`, such as `ar[0]`."""
        one = self[0] if self._batched else self
        return self.model.entry_labels(entry_names(one.params), one.data)

    @property
    def messages(self) -> list[Any]:
        """What needs saying about this fit, in words; for a batch, a list for each series."""
        if self._batched:
            return [one.messages for one in self]
        found = []
        if self._defect:
            found.append(self.model.describe_defect(int(self._defect), self.data))
        elif self.status == Status.NOT_FINITE:
            found.append("the likelihood is not finite at any start; give init=")
        elif self.status == Status.OUT_OF_STEPS:
            found.append("the search stopped short of an optimum; raise max_steps= or give init=")
        if self.boundary:
            from ._summary import describe_boundary

            found.append(describe_boundary(self))
        if self._rivalled:
            from ._summary import describe_rival

            found.append(describe_rival(self))
        elif self.unidentified and self._pooling and self._pooling.notes:
            found += self._pooling.notes
        elif self.unidentified:
            found.append(
                "some parameters are not identified: other values explain these data as well"
            )
        noted = (i for i in range(len(self.model.notes)) if self._remarks >> i & 1)
        return found + [self.model.describe_note(i, self.data) for i in noted]

    def __len__(self) -> int:
        if not self._batched:
            raise TypeError("this is the fit of a single series, not a batch")
        return len(self.loglik)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """One series by position or name, or several by a slice, a mask or positions."""
        size, names = len(self), None
        if is_name(index, self.names):
            index = position_of(index, self.names)
        if isinstance(index, int | np.integer):
            index = range(size)[index]
        elif not is_traced(index):
            index = np.arange(size)[index if isinstance(index, slice) else np.asarray(index)]
            if self.names and index.ndim:
                names = tuple(self.names[i] for i in index)
        numbers = take(replace(self, model=None, data=None), index)
        return replace(numbers, model=self.model, data=self.data.select(index), names=names)

    @scheduled
    def each(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Any:
        """`function` of this fit, or of every fit in a batch with its row of each of `arguments`.

        Series of one shape go through `vmap` and their results are stacked; otherwise, a list.

        Args:
            function: A pure function of a single fit, and of one row of each of `arguments`.
            *arguments: Arrays or pytrees. For a batch, they have a leading axis over the series.
        """
        if not self._batched:
            return function(self, *arguments)
        if isinstance(self.data, Ragged):
            found = map_series(lambda i: function(self[i], *take(arguments, i)), range(len(self)))
            return BySeries.of(found, self.names)
        # Leaves that all series share stay known, so they can still set the shapes of results.
        (shared, own), model = shared_and_own(self.data), self.model

        def one(numbers: Fit, own: dict[str, Any], rows: tuple) -> Any:
            return function(replace(numbers, model=model, data=replace(shared, **own)), *rows)

        rows = replace(self, model=None, data=None, names=None), own, arguments
        if is_tracing(rows):
            return self._named(eqx.filter_vmap(one)(*rows))
        if Scheduler().is_plain:
            values = model.workload(self.data.select(0), model.plan(self.data))
            found = map_chunks(
                eqx.filter_vmap(one), *jax.device_get(rows), values=values, padded=True
            )
        else:
            found = map_rows(one, *rows)
        arrays, others = eqx.partition(found, eqx.is_array)
        return self._named(eqx.combine(jax.device_put(arrays), others))

    def _named(self, found: R) -> R:
        """A batch's result, whose projections know the names of the series."""
        return with_names(found, self.names) if self.names and self._batched else found

    @scheduled
    def _call(self, name: str, *args: Any, **options: Any) -> Any:
        if self._batched:
            batch = Batch(self.data, self.names)
            if (
                found := in_groups(self.model, name, self.params, batch, args, options)
            ) is not None:
                return found if isinstance(found, BySeries) else self._named(found)
        method = getattr(self.model, name)
        return self.each(lambda one: method(one.params, one.data, *args, **options))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """A method of a user's own model. Those of this package's are in `ModelMethods`."""
        if name.startswith("_") or name == "model":
            raise AttributeError(f"'Fit' object has no attribute {name!r}")
        return bound_method(self, name)

    def residuals(self, **options: Any) -> Float[Array, "*batch n"]:
        """Standardised innovations, NaN for observations that do not count.

        Args:
            **options: Those of the model's `residuals`, and for a batch those of `fit_many`'s run.
        """
        return self._call("residuals", **options)

    def residual_frame(self, **options: Any) -> "pd.DataFrame":
        """The `residuals` as one frame by date, and by series for a batch.

        Args:
            **options: Those of `residuals`.
        """
        from ._summary import residual_frame

        found = self.residuals(**options)
        if self._batched:
            return residual_frame(Batch(self.data, self.names), found)
        return residual_frame(Batch(Ragged([self.data]), None, True), [found])

    @scheduled
    def _project(self, name: str, uncertain_params: bool, *args: Any, **options: Any) -> Any:
        if not uncertain_params:
            return self._call(name, *args, **options)
        check_covariance(self)

        def project(one: Fit) -> Projection:
            return one._call(name, *args, **options)

        return self.each(lambda one: with_parameter_error(one, project))

    @overload
    def forecast(
        self,
        h: int,
        *,
        exog: FutureExog | None = None,
        uncertain_params: bool = False,
        **options: Any,
    ) -> Projection: ...
    @overload
    def forecast(self, *args: Any, **options: Any) -> Projection: ...
    def forecast(self, *args: Any, uncertain_params: bool = False, **options: Any) -> Projection:
        """The model's forecast at the estimates, such as `fit.forecast(12)`.

        Args:
            *args: The horizon `h`, in fine periods, or what else the model's `forecast` takes.
            exog: The regressors in the periods ahead, matched by date where they have dates. For a
                batch: one table for all series, a dict of them by name, or an array
                `(series, h, regressors)`.
            uncertain_params: Add the error of the estimates, by the delta method.
            **options: Those of the model's `forecast`.
        """
        fits, exog = self, options.get("exog")
        if exog is not None and self._batched and not is_users(type(self.model), "forecast"):
            h = check_integer("h", args[0] if args else options.get("h"), 1)
            data = batch_with_future(Batch(self.data, self.names), options.pop("exog"), h)
            fits = replace(self, data=data)
        return fits._project("forecast", uncertain_params, *args, **options)

    def _smoothing(self, options: dict[str, Any], name: str = "smooth") -> dict[str, Any]:
        """The options of a method such as `smooth`, with the length of a batch's longest grid."""
        accepted = inspect.signature(getattr(self.model, name)).parameters
        if self._batched and "periods" in accepted and hasattr(self.data, "span"):
            return {"periods": self.data.span()} | options
        return options

    def smooth(self, *, uncertain_params: bool = False, **options: Any) -> Projection:
        """The fine series given all the data. A batch is projected on its longest grid.

        Args:
            uncertain_params: Add the error of the estimates, by the delta method.
            **options: Those of the model's `smooth`, such as `before` and `after`.
        """
        return self._project("smooth", uncertain_params, **self._smoothing(options))

    def states(self, *args: Any, uncertain_params: bool = False, **options: Any) -> Projection:
        """The state of a linear model in each period, or with `filtered=True` its filtered value.

        Args:
            *args: Further arguments, for a model of your own.
            uncertain_params: Add the error of the estimates, by the delta method.
            **options: Those of the model's `states`, such as `filtered`.
        """
        if not hasattr(self.model, "states"):
            advice = "; see probabilities()" * hasattr(self.model, "probabilities")
            raise AttributeError(f"{self.model} has no linear state{advice}")
        if is_users(type(self.model), "states") and not uncertain_params:
            return bound_method(self, "states")(*args, **options)
        options = self._smoothing(options, "states")
        return self._project("states", uncertain_params, *args, **options)

    def bootstrap(
        self,
        reps: int = 999,
        *,
        seed: int = 0,
        optimizer: Optimizer = None,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> "Bootstrap":
        """Corrected estimates, intervals and bands that count the error in the estimates.

        Each replication looks for the parameters at which its simulated series gives this fit's
        estimates, which takes up to eight refits. With a prior, the draws approximate the
        posterior. The other options are those of `fit_many`.
        """
        from ..inference._bootstrap import Bootstrap

        return Bootstrap(self, reps, seed, Scheduler(executor, checkpoint, progress), optimizer)

    @scheduled
    def profile_interval(
        self,
        level: float = 0.95,
        names: str | Sequence[str] | None = None,
        *,
        optimizer: Optimizer = None,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> tuple[P, P]:
        """Lower and upper limits from the profile likelihood, as two parameter pytrees.

        A limit is a parameter's bound, or infinite, if the likelihood does not fall enough first.
        The limits also cover the values around `rival` that fit well enough. With a prior, it is
        the posterior that is profiled.

        Args:
            names: The parameters to profile, such as `"ma"` or `"ar[0]"`; the others get NaN. Each
                entry compiles a fit of its own.
            optimizer: As in `fit`.
        """
        from ..inference._profile import profile_interval

        return profile_interval(self, level, names, optimizer)

    @scheduled
    def simulate(
        self,
        key: Array,
        like: DataLike | None = None,
        *,
        shocks: Shocks = None,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> AbstractData:
        """New data from the estimates, observed as `like` or as the fitted data were.

        Args:
            shocks: `shocks(key, shape)` draws values that replace the standard normal ones.
        """
        if not isinstance(model := self.model, Simulates):
            raise AttributeError(f"{model} has no method simulate(key, params, like)")
        if not self._batched:
            return simulate_with(
                model, key, self.params, self.data if like is None else like, shocks
            )
        keys = jax.random.split(key, len(self))
        return self.each(lambda one, key: one.simulate(key, like, shocks=shocks), keys)

    def _of_residuals(self, function: Callable[[Array, int], Any]) -> Any:
        """`function` of the residuals, with time along their last axis, and of their columns."""
        found, lead = self.residuals(), int(self._batched and not isinstance(self.data, Ragged))

        def apply(residuals: Array) -> Any:
            rows = on_host(lambda a: array_module(a).moveaxis(a, lead, -1), residuals)
            return function(rows, math.prod(residuals.shape[lead + 1 :]))

        if isinstance(found, list):
            return BySeries.of(map(apply, found), self.names)
        return self._named(apply(found))

    @scheduled
    def autocorrelations(
        self,
        lags: int = 24,
        *,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Float[Array, "..."]:
        """Autocorrelations of the residuals, at lags of 1 to `lags` observations.

        Args:
            lags: The longest lag, which is the length of the result's last axis.
        """
        return self._of_residuals(lambda rows, _: autocorrelations(rows, lags))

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
        """Test the residuals for autocorrelation at lags of 1 to `lags` observations.

        One degree of freedom is taken off for each free dynamic parameter of a variable's
        equation, unless it is shared.

        Args:
            lags: The longest lag. By default it leaves ten degrees of freedom.
            box_pierce: Leave out the statistic's small-sample correction.
        """
        data = self[0].data if self._batched else self.data
        # One series among many hardly moves a shared estimate.
        known = tuple((self._shared | np.array(self._fixed)).tolist())
        fitted = self.model.fitted_dynamics(self.entries, known, data)

        def test(rows: Array, columns: int) -> ChiSquaredTest:
            return portmanteau(rows, lags, fitted // columns, box_pierce)

        return self._of_residuals(test)

    def summary(self) -> str:
        """A table of the estimates with the fit's statistics; for a batch, their distribution."""
        from ._summary import summarise

        return summarise(self)

    def to_frame(self, level: Levels = 0.95) -> "pd.DataFrame":
        """One row per parameter; for a batch, one row per series."""
        from ._summary import fit_frame

        return fit_frame(self, level)

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw the fit's diagnostics; for a batch, the distribution of each estimate.

        Args:
            *args: The options, in order.
            **options: For one series, `lags` of the autocorrelations (24), or the options of the
                model's own `plot`. For a batch, `truth`: a value to mark in each panel.
        """
        from ._plots import plot_fit

        if not self._batched and hasattr(self.model, "plot"):
            return self._call("plot", *args, **options)
        return plot_fit(self, *args, **options)

    def save(self, path: PathLike) -> None:
        """Write the fit, with its model and data, to a file that `load` reads.

        Args:
            path: The file, whose name is taken as it is. It is replaced only by a complete one.
        """
        from ._storage import save

        save(self, path)

    def __repr__(self) -> str:
        if is_traced(self.loglik):
            return f"Fit({self.model}, traced)"
        if self._batched:
            return f"Fit({self.model}, {np.sum(self.converged)} of {len(self)} series converged)"
        return f"Fit({self.model}, {self.status}, loglik={float(self.loglik):.6g})"
