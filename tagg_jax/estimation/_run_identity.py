"""What tells one run of fits from another, for checkpoints and for workers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from .._arrays import host_array
from .._compile import compiled
from .._trees import take, unflatten
from ..batch._batch import Ragged
from ..batch._digest import Digest, PlainDigest, plain_digest
from ..batch._groups import pad
from ..batch._identity import (
    Digests,
    Format1,
    Identity,
    Leaves,
    Positions,
    ProgramDigest,
    same_numbers,
)
from ..batch._trial import Trial
from ..data._base import AbstractData
from ..models._base import AbstractModel
from ..models._objective import Params, Scalar
from ._bfgs import Transformation
from ._format1 import FIT_NAMES, fit_inputs, many_as_format1
from ._general._program import estimate
from ._records import Estimate, Rows, without_rival
from ._settings import Request

_SAME, _SAME_ON_BOUNDARY = 1e-7, 1e-4
"""How far two computations of one log-likelihood may lie apart, for each observation."""


def _option_digests(model: AbstractModel, call: Request, given: dict[str, Any]) -> Digests:
    """The model, and the options as the caller has `given` them. Defaults belong to a release."""
    options = given | {
        "fixed": (call.settings.mask, call.fixed) if any(call.settings.mask) else None,
        "init": call.init,
        "optimizer": None if given["optimizer"] is None else "the caller's",
        "prior": call.prior and "the caller's",
        "bounds": call.box,
    }
    return {"model": plain_digest(model)} | {
        f"options ({name})": plain_digest(value)
        for name, value in options.items()
        if value is not None
    }


def data_digest(batch: AbstractData | Ragged) -> str:
    """The series in the order of the call, without their labels."""
    series = batch.series if isinstance(batch, Ragged) else [batch]
    return plain_digest(*(one.unlabelled() for one in series))


def optimizer_program(optimizer: Transformation | None) -> ProgramDigest:
    """What a caller's optimiser computes."""
    if optimizer is None:
        return ProgramDigest({})
    from ._optimizers import first_step

    seen = Digest().add(first_step(optimizer, 2))
    return ProgramDigest({"optimizer": str(seen)}, seen.opaque)


def _fit_program(model: AbstractModel, call: Request, example: AbstractData) -> ProgramDigest:
    """The caller's own model, container, optimiser and prior, as they are traced to fit `example`.

    The package's own code is known by its release, so a call that uses no other is not traced.
    """
    prior = {"prior": call.prior.digest} if call.prior else {}
    if call.settings.optimizer is None and PlainDigest().add(model, example).packaged:
        return ProgramDigest(prior)
    fixed = call.fixed if call.fixed.ndim == 1 else call.fixed[0]
    init = call.init if call.init is None or call.init.ndim == 1 else call.init[0]
    rows = take(Rows(example, fixed, init, host_array(True)), None)
    settings = dataclasses.replace(call.settings, plan=model.plan(rows.data), lanes=1)
    arrays, static = eqx.partition(rows, eqx.is_array)
    traced = jax.make_jaxpr(
        lambda a: estimate(model, settings, call.key, call.max_steps, eqx.combine(a, static))
    )(arrays)
    seen = Digest().add(traced)
    return ProgramDigest({"program": str(seen)} | prior, seen.opaque)


@compiled
def _loglik(model: AbstractModel, code: str | None, params: Params, data: AbstractData) -> Scalar:
    """`code` tells the versions of a user's model apart, each of which needs its own program."""
    return model.loglik(params, data)


def _same_fits(
    model: AbstractModel,
    call: Request,
    series: Callable[[int], AbstractData],
    rows: Positions,
    stored: Leaves,
    fresh: Leaves,
) -> Bool[np.ndarray, " rows"]:
    """Which stored fits are fits of this model to `series(row)`.

    Another release may end its search elsewhere. Such a fit stands if the present likelihood at its
    estimates is the stored one, and so does a failed fit among others that stand.
    """
    old, new = (Estimate(*leaves) for leaves in (stored, fresh))  # type: ignore[arg-type]
    slack = np.where(old.boundary, _SAME_ON_BOUNDARY, _SAME) * np.maximum(new.nobs, 1)
    failed, counted = np.isnan(old.loglik), np.asarray(old.nobs == new.nobs)
    same = same_numbers(rows, [np.asarray(old.params)], [np.asarray(new.params)])
    same &= counted & (failed | (np.abs(old.loglik - new.loglik) <= slack))
    settled = np.asarray((old.code == 0) & (new.code == 0))
    # If the caller's optimiser has not converged, nothing but its result shows that it changed.
    doubtful = ~same & counted & ~failed & (settled | (call.settings.optimizer is None))
    for i in np.flatnonzero(doubtful):
        (data,) = pad(model, [series(int(rows[i]))])
        value = _loglik(
            model, call.settings.code, unflatten(call.template, take(old.params, i)), data
        )
        value += call.prior.at(old.params[i]) if call.prior else 0.0
        same[i] = abs(float(value) - old.loglik[i]) <= slack[i]
        if not same[i]:
            break
    return same | (failed & counted & same.any())


def _with_rivals(leaves: Leaves) -> Leaves:
    """Fits that were stored before they had rivals."""
    return without_rival(*leaves[: Estimate._fields.index("rival")])  # type: ignore[return-value]


def many_identity(
    model: AbstractModel, batch: AbstractData | Ragged, call: Request, given: dict[str, Any]
) -> Identity:
    """A call to `fit_many` with the options `given`, however its series are grouped and fitted."""
    series = cast(Callable[[int], AbstractData], batch.select)
    return Identity(
        "fit_many",
        lambda: _option_digests(model, call, given) | {"data": data_digest(batch)},
        functools.partial(_fit_program, model, call, series(0).unlabelled()),
        functools.partial(many_as_format1, model, batch, call, given),
        functools.partial(_same_fits, model, call, series),
        _with_rivals,
    )


def pooled_identities(
    model: AbstractModel, batch: AbstractData | Ragged, call: Request, given: dict[str, Any]
) -> Callable[[Request], Identity]:
    """The identity of each pass of a pooled fit, from its `call` with that pass's values."""
    example = cast(AbstractData, batch.select(0)).unlabelled()
    data = functools.cache(lambda: data_digest(batch))
    given = given | {"shared": call.settings.shared, "restricted": call.settings.restricted}
    first = call._replace(fixed=call.fixed[0], init=take(call.init, 0))
    return lambda one: Identity(
        "pooled",
        lambda: _option_digests(model, one, given) | {"data": data()},
        functools.partial(_fit_program, model, first, example),
        lambda: Format1(frozenset(), {}),
    )


def _study_program(
    trial: Trial, model: AbstractModel, call: Request, example: AbstractData
) -> ProgramDigest:
    drawing, fitting = trial.program("simulation"), _fit_program(model, call, example)
    return ProgramDigest(drawing.digests | fitting.digests, drawing.opaque or fitting.opaque)


def study_identity(
    trial: Trial, truth: tuple, model: AbstractModel, call: Request, given: dict[str, Any]
) -> Identity:
    """A study that fits `model` to the draws of `trial`, whose plain values are `truth`."""

    def series(number: int) -> AbstractData:
        return take(trial.drawn([number]), 0)

    def inputs() -> Digests:
        simulation = {"simulation": plain_digest(*truth)}
        return trial.inputs() | simulation | _option_digests(model, call, given)

    def format1() -> Format1:
        names = FIT_NAMES | {"seed", "generator", "simulation"}
        return Format1(names, trial.inputs() | fit_inputs(model, call, given))

    program = functools.partial(_study_program, trial, model, call, series(0).unlabelled())
    agree = functools.partial(_same_fits, model, call, series)
    return Identity("study", inputs, program, format1, agree, _with_rivals)


def refits_identity(
    trial: Trial, model: AbstractModel, call: Request, example: AbstractData, inputs: Digests
) -> Identity:
    """One round of a bootstrap that simulates as `trial` does, from the plain values `inputs`."""
    inputs = inputs | ({"bounds": plain_digest(call.box)} if call.box else {})
    return Identity(
        "bootstrap",
        lambda: {"model": plain_digest(model), "fixed": plain_digest(call.settings.mask)} | inputs,
        functools.partial(_study_program, trial, model, call, example),
        lambda: Format1(frozenset(), {}),
    )
