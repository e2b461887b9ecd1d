"""A pooled fit, from the checked call to every series' estimates and covariance.

With the covariance `V` of the shared estimates, and the `response` `D` of a series' estimates to
them, its covariance is `D' V D` plus the one that it has with the shared values held. That is its
block of the inverse of the whole information matrix, which is never formed.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import host_array
from ..._trees import entry_names, flatten, leaf_names, take, unflatten
from ...batch._batch import Ragged
from ...batch._groups import Group, groups
from ...batch._scheduler import Scheduler, scheduled
from ...data._base import AbstractData
from ...filters._lanes import Width
from ...models._base import AbstractModel
from ...models._constraints import constraint_list
from ...models._objective import Defect
from .._covariance import Curvature, Errors, errors
from .._fitter import group_route
from .._pool import MARGIN
from .._posterior import Posterior
from .._problem import BestPoint, SearchResult
from .._records import RIVAL_GAP, Estimate, Pooling
from .._restricted import regression_entries
from .._run_identity import pooled_identities
from .._search import DISTINCT, search
from .._settings import Request, Settings
from .._status import Status
from ._profile import Fitted, PooledLikelihood, PooledProblem, Profile
from ._space import SharedSpace, chart, plane_at, shared_space

_PILOT = 128
"""In a large batch, about this many series try all the starts. The rest join at their optima."""

_PLAUSIBLE, _KEPT = 10.0, 3
"""How far below the pilot's best optimum another may lie to be kept, and how many are."""


def _searched(
    space: SharedSpace,
    profile: Profile,
    starts: Float[np.ndarray, "starts d"],
    aliases: Bool[np.ndarray, " aliases"],
    settings: Settings,
) -> tuple[SearchResult, list[BestPoint]]:
    """The result of the search, and where each start ended."""
    likelihood, zero = PooledLikelihood(Width(1, 1), space, profile, []), np.zeros(1, int)
    arrays: Any = zero, starts[None], zero, aliases[None]
    found = search(PooledProblem(likelihood, *arrays), settings, profile.call.max_steps)
    return take(found, 0), likelihood.ends


def _distinct(ends: list[BestPoint]) -> Float[np.ndarray, "optima d"]:
    """The plausible optima that lie over a standard error apart, the best first."""
    kept = list[BestPoint]()
    for end in sorted(ends, key=lambda end: float(end.value)):
        gaps = ((end.point - one.point) @ one.curvature @ (end.point - one.point) for one in kept)
        if not kept or (end.value < kept[0].value + _PLAUSIBLE and min(gaps) > 1):
            kept.append(end)
    return np.array([one.point for one in kept[:_KEPT]])


def _pilot(profile: Profile, every: int) -> Profile:
    """The profile of one series in `every` so many, in the same programs."""
    picked = [(group, way, slice(None, None, every)) for group, way in profile.groups]
    rows = np.concatenate([group.positions[own] for group, _, own in picked])
    place = np.zeros(len(profile.call.fixed), int)
    place[rows] = np.arange(len(rows))
    some = [(Group(place[g.positions[own]], take(g.data, own)), way) for g, way, own in picked]
    call = profile.call._replace(fixed=profile.call.fixed[rows], init=take(profile.call.init, rows))
    return dataclasses.replace(profile, call=call, groups=some)


def _optimum(
    space: SharedSpace,
    profile: Profile,
    starts: Float[np.ndarray, "starts d"],
    aliases: Bool[np.ndarray, " aliases"],
    settings: Settings,
) -> SearchResult:
    """Search the shared parameters."""
    every = len(profile.call.fixed) // max(_PILOT, *(way.size for _, way in profile.groups))
    if every > 2:
        found, ends = _searched(space, _pilot(profile, every), starts, aliases, settings)
        if found.admissible:
            starts, aliases = _distinct(ends), aliases[:0]
            settings = dataclasses.replace(settings, starts=len(starts), thorough=False)
    return _searched(space, profile, starts, aliases, settings)[0]


def _own_regression(
    model: AbstractModel, held: Request, space: SharedSpace, example: AbstractData
) -> bool:
    """Whether series have means or slopes of their own, as a restricted likelihood needs."""
    wrapper, declared = space.series.objective, model.constraints(example)
    assert isinstance(wrapper, Posterior)
    linear, own = (
        regression_entries(wrapper.base, declared, held.template),
        ~np.array(held.settings.mask),
    )
    if held.settings.restricted and not (linear & own).any():
        lacking = f"{model} has none that it finds by least squares"
        raise ValueError(
            "restricted=True integrates out each series' own mean and slopes, but "
            + ("all of them are shared or fixed" if linear.any() else lacking)
        )
    names = [name.partition("[")[0].rpartition(".")[2] for name in entry_names(held.template)]
    return bool(((linear | np.isin(names, ("mean", "intercept"))) & own & held.used).any())


def _check_separable(profile: Profile, at: Fitted) -> None:
    """Refuse a prior that ties shared entries to a series' own, as it has no one shared part."""
    if (prior := profile.call.prior) is None:
        return
    rows = np.vstack([at.estimates.params[profile.members][:_PILOT], profile.others])
    rows[:, profile.shared] = at.values
    slopes = prior.derivatives(rows)[0][:, profile.shared]
    if not np.allclose(slopes, slopes[-1], 1e-8, 0, equal_nan=True):
        raise ValueError(
            "with shared=, the prior must be a sum of a term in the shared parameters, which "
            "counts once, and a term in each series' own; this one ties them together"
        )


def _shared_errors(
    profile: Profile, at: Fitted, directions: np.ndarray, held: np.ndarray
) -> Errors:
    """The precision of the shared entries. An outer product has a term for each series."""
    along, kind, outer = directions[:, profile.shared], profile.call.settings.cov or "hessian", None
    if kind != "hessian":
        scores = at.parts.score[profile.members] @ along.T
        if len(scores) <= len(along):
            raise ValueError(
                f"cov={kind!r} of a pooled fit needs more series than shared parameters; "
                f"there are {len(scores)} and {len(along)}"
            )
        outer = len(scores) * np.cov(scores, rowvar=False).reshape(len(along), -1)
    curvature: Any = along @ at.score, along @ at.information @ along.T, outer, along, held
    return errors(kind, Curvature(*curvature))


def _with_pooling(at: Fitted, shared: Bool[np.ndarray, " entries"], precision: Errors) -> Estimate:
    """Each series' estimate, with the error of the shared ones."""
    own, response = at.estimates, at.parts.response
    added = response.mT @ precision.cov @ response
    se = np.sqrt(own.se**2 + np.maximum(added.diagonal(0, 1, 2), 0))
    # Less than this share of an error, for a shared value's own size, is rounding.
    follows = abs(response) * np.maximum(abs(at.values), 1e-3)[:, None] > 1e-6 * own.se[:, None]
    se[(follows & np.isinf(precision.se)[:, None]).any(1)] = np.inf
    se[:, shared] = precision.se + 0 * own.se[:, shared]
    return own._replace(se=se, cov=own.cov + added, loglik=own.loglik - at.parts.adjustment)


def _mirror_image(
    profile: Profile, values: Float[Array, " entries"], example: AbstractData
) -> Float[Array, " entries"] | None:
    """The values with odd lags negated, which even windows may hide, if that is another model."""
    template, box = profile.call.template, profile.call.box or (-np.inf, np.inf)
    constraints = constraint_list(profile.model.constraints(example), template)
    leaves = jax.tree.leaves(unflatten(template, values))
    for i, name in enumerate(leaf_names(template)):
        if (name := name.rpartition(".")[2]) in ("ar", "ma", "rho") and (own := leaves[i]).size:
            lags = np.arange(1, len(own) + 1) if own.ndim and name != "rho" else 1
            leaves[i] = (own.T * (-1.0) ** lags).T
            if not constraints[i].contains(leaves[i]):
                return None
    mirror = host_array(np.where(profile.shared, flatten(leaves), values))
    allowed = ((np.array(box[0]) <= mirror) & (mirror <= np.array(box[1])))[profile.shared].all()
    return mirror if allowed and abs(mirror - values).max() > DISTINCT else None


def _notes(
    found: SearchResult, space: SharedSpace, profile: Profile, at: Fitted, example: AbstractData
) -> tuple[str, ...]:
    """What there is to say of a rival to the shared estimates."""
    if found.rival is None:
        return ()
    if (gap := found.rival.gap) < RIVAL_GAP:
        values = chart(space, found.rival.params).natural
    else:
        values = _mirror_image(profile, chart(space, found.outcome.point).natural, example)
        gap = np.inf if values is None else at.loglik - profile.at(values[profile.shared]).loglik
        if values is None or not abs(gap) < MARGIN:
            return ()
    labels = profile.model.entry_labels(entry_names(profile.call.template), example)
    shown = ", ".join(f"{labels[i]} = {values[i]:.4g}" for i in np.flatnonzero(profile.shared)[:4])
    return (
        f"the windows hide the difference between the shared estimates and a rival with {shown}, "
        f"whose pooled log-likelihood differs by only {abs(gap):.2f}",
    )


def _left_out(estimates: Estimate, lost: Bool[np.ndarray, " series"]) -> Estimate:
    """The estimates, with those of series that did not count as failed."""

    def blank(leaf: Any) -> Any:
        return np.where(lost, np.nan, leaf.T).T if leaf.dtype.kind == "f" else leaf

    code: Any = np.where(lost & (estimates.defect == 0), Status.NOT_FINITE, estimates.code)
    return Estimate(*map(blank, estimates))._replace(code=code)


@scheduled
def estimate_pooled(
    model: AbstractModel,
    batch: AbstractData | Ragged,
    call: Request,
    held: Request,
    chunk: int | None,
    given: dict[str, Any],
    **_: Any,
) -> tuple[Estimate, Pooling]:
    """The estimates of every series, and how they were pooled.

    Args:
        held: The `call` with its shared entries fixed too.
        given: The options, for a checkpoint. The others are those of a `Scheduler`.
    """
    hardware, shared, parts = (
        Scheduler().hardware,
        np.array(held.settings.shared),
        groups(model, batch),
    )
    routed = [(part, group_route(model, held, part, hardware, chunk)) for part in parts]
    largest = max(parts, key=lambda part: len(part.positions))
    space, starts, aliases = shared_space(model, call, largest, shared)
    incidental = _own_regression(model, held, space, batch.select(0))
    others = np.array(chart(space, starts[0]).natural)
    profile = Profile(model, held, routed, pooled_identities(model, batch, held, given), others)
    # A caller's optimiser fits the series. It would take thousands of passes over them all.
    settings = dataclasses.replace(call.settings, optimizer=None)
    found = _optimum(space, profile, starts, aliases, settings)
    pooling = functools.partial(
        Pooling, held.settings.shared, held.settings.restricted, df=len(space.places)
    )
    if profile.members is None or not found.admissible:
        if profile.last is None:
            raise ValueError(model.describe_defect(Defect.BOUNDS, batch.select(0)))
        estimates = profile.last.estimates
        return _left_out(estimates, np.ones(len(held.fixed), bool)), pooling(0, 0)

    around = chart(space, found.outcome.point)
    at = profile.at(around.natural[shared])
    _check_separable(profile, at)
    values, plane = plane_at(space, found.outcome.point)
    precision = _shared_errors(profile, at, np.asarray(plane.directions), np.asarray(plane.held))
    own = _with_pooling(at, shared, precision)
    boundary = bool(around.at_bound.any())
    converged = found.outcome.converged and (
        boundary or precision.singular or not precision.unfinished
    )
    notes = _notes(found, space, profile, at, batch.select(0))
    changes: dict[str, Any] = {
        "params": np.where(shared, values, own.params),
        "rival_loglik": own.rival_loglik - at.parts.adjustment,
        "steps": profile.steps,
        "code": np.maximum(own.code, 0 if converged else int(Status.OUT_OF_STEPS)),
        "boundary": own.boundary | (profile.members & boundary),
        "unidentified": own.unidentified | (profile.members & bool(precision.singular or notes)),
    }
    series, nobs = int(profile.members.sum()), int(own.nobs[profile.members].sum())
    # With N series of n values, the bias is about sqrt(N / n) standard errors (Nickell 1981).
    biased = incidental and not held.settings.restricted and 4 * series > nobs / series
    own = _left_out(own._replace(**changes), ~profile.members)
    return own, pooling(series, nobs, notes, biased=biased)
