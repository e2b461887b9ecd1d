"""The options of `fit` and `fit_many`, checked and put in the form that is compiled."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arrays import host_array
from .._trees import (
    array_module,
    entry_names,
    flatten,
    is_traced,
    leaf_names,
    require_known,
    when_known,
)
from .._typing import ByName, Optimizer
from ..batch._digest import is_key
from ..data._base import AbstractData
from ..data._checks import as_floats, check_choice, check_integer, refuse_where
from ..models._base import AbstractModel
from ..models._constraints import AbstractConstraint, NonNegative, Shape, constraint_list
from ..models._objective import Params
from ..models._overrides import code_digest
from ._bfgs import Transformation
from ._bounds import BoundsLike, Box, Limits
from ._posterior import Amendments
from ._prior import Prior, PriorLike, as_prior
from ._records import Rows

CovKind = Literal["hessian", "opg", "sandwich"] | None

_MAX_STARTS = 10_000
"""More is surely a mistake, and would fill the memory before the first step."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """Everything, besides the model and the shapes, that selects a compiled program."""

    mask: tuple[bool, ...]
    """Which parameter entries are fixed."""
    starts: int
    thorough: bool
    """Whether a doubtful estimate, and not only a failed one, earns more starts."""
    optimizer: Transformation | None
    cov: CovKind
    automatic: bool = False
    """Whether the caller left the starts to the model."""
    plan: Hashable = None
    lanes: int = 1
    traced: bool = False
    """Whether the caller may differentiate the result, standard errors included."""
    code: str | None = None
    """A digest of what the methods of a user's model compute."""
    shared: tuple[bool, ...] = ()
    """In a pooled fit, which of the fixed entries are the shared ones."""
    restricted: bool = False


class Request(NamedTuple):
    """A checked call. `fixed` and `init` have a leading axis if they differ between series."""

    settings: Settings
    fixed: Float[Array, "*series entries"]
    init: Float[Array, "*series entries"] | None
    key: UInt32[Array, " 2"]
    max_steps: Int[Array, ""]
    template: Params
    used: tuple[bool, ...]
    """Which parameter entries the model has."""
    df: int
    prior: Prior | None = None
    box: Box | None = None
    amendments: Amendments | None = None
    """The prior and the bounds, as the search takes them."""

    @property
    def general(self) -> bool:
        """Whether the call needs the model's objective, which ARIMA's own recursions bypass."""
        return self.amendments is not None or bool(self.settings.shared)


def chunk_rows(call: Request, data: AbstractData, positions: np.ndarray) -> Rows:
    """The inputs for the series at `positions` of a call."""

    def per_series(values: Float[Array, "*series entries"]) -> Float[Array, "rows entries"]:
        shared = values.ndim == 1
        return host_array(np.tile(values, (len(positions), 1))) if shared else values[positions]

    init = None if call.init is None else per_series(call.init)
    return Rows(data, per_series(call.fixed), init, host_array(np.ones(len(positions)), bool))


def leaf_named(option: str, name: str, names: list[str]) -> str:
    """The one leaf that `name` means, in full or by its last part."""
    matches = [full for full in names if name in (full, full.rpartition(".")[2])]
    if len(matches) != 1:
        raise ValueError(f"{option} names {name!r}, but the parameters are {', '.join(names)}")
    return matches[0]


def _entries(
    option: str, given: Params | ByName, template: Params, series: int | None
) -> list[Array]:
    """An array for each leaf, NaN where `given` says nothing, perhaps with a leading axis."""
    names = leaf_names(template)
    if jax.tree.structure(given) == jax.tree.structure(template):
        given = dict(zip(names, jax.tree.leaves(given), strict=True))
    if not isinstance(given, Mapping):
        raise TypeError(f"{option} must be this model's parameters or a dict of some of them")
    values = {leaf_named(option, name, names): value for name, value in given.items()}
    arrays = []
    for name, leaf in zip(names, jax.tree.leaves(template), strict=True):
        label, shape = f"{option}[{name!r}]", np.shape(leaf)
        array = as_floats(label, values.get(name, np.nan))
        if array.ndim == 0:
            if name in values and 0 in shape:
                raise ValueError(f"{label} is given, but this model has no such terms")
            array = array_module(array).full(shape, array)
        if series is None or array.shape != (series, *shape):
            if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
                raise ValueError(f"{label} must have shape {shape}; got {array.shape}")
            array = array.reshape(shape)
        refuse_where(array_module(array).isinf(array), label, array, "not be infinite")
        arrays.append(array)
    return arrays


@when_known
def _check_valid(label: str, constraint: AbstractConstraint, array: Array, shape: tuple) -> None:
    """Refuse known values outside the constraint, as far as the given entries can show."""
    if array.size == 0 or np.isnan(array).all():
        return
    rows = array.reshape(-1, *shape)
    if constraint.size(shape) == 0:
        refuse_where(np.nan_to_num(array) != 0, label, array, "be zero, as the model lacks it")
        return
    if constraint.elementwise:
        rows = np.where(np.isnan(rows), np.nanmax(rows), rows)
    with jax.ensure_compile_time_eval():
        # The usual constraints check a NumPy row without compiling. A user's may need JAX's arrays.
        alone = len(rows) == 1 and type(constraint).__module__ == AbstractConstraint.__module__
        first = host_array(rows[0])
        valid = np.ravel(
            constraint.contains(first) if alone else jax.vmap(constraint.contains)(host_array(rows))
        )
    wrong = ~valid & ~np.isnan(rows).reshape(len(rows), -1).any(1)
    if wrong.any():
        kind = type(constraint).__name__
        raise ValueError(f"{label} = {rows[wrong][0].tolist()} breaks its constraint, {kind}")


def _joined(arrays: list[Array], shapes: list[Shape]) -> Float[Array, "*series entries"]:
    xp = array_module(arrays)
    pairs = list(zip(arrays, shapes, strict=True))
    batch = max(array.shape[: array.ndim - len(shape)] for array, shape in pairs)
    rows = [xp.broadcast_to(a, batch + s).reshape(*batch, int(np.prod(s))) for a, s in pairs]
    return xp.concatenate(rows, axis=-1)


def _as_fixed_mask(name: str, array: Array, shape: tuple) -> np.ndarray:
    if is_traced(array):
        return np.ones(shape, bool)
    masks = ~np.isnan(array if array.ndim > len(shape) else array[None])
    if (masks != masks[0]).any():
        raise ValueError(f"fixed[{name!r}] must leave the same entries free in every series")
    return np.asarray(masks[0])


def _box(bounds: BoundsLike, template: Params, used: Bool[np.ndarray, " entries"]) -> Box | None:
    """A caller's bounds, checked. Entries that the model lacks have none."""
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        raise TypeError("bounds must map names to pairs, such as {'ar': (0, None)}")
    require_known(dict(bounds), because="bounds must be known numbers, and these are traced")
    sides: tuple[dict, dict] = {}, {}
    owners = np.repeat(leaf_names(template), [np.size(a) for a in jax.tree.leaves(template)])
    for name, pair in bounds.items():
        label = f"bounds[{name!r}]"
        if not used[owners == leaf_named("bounds", name, leaf_names(template))].any():
            raise ValueError(f"{label} is given, but this model has no such terms")
        if not (isinstance(pair, Sequence) or np.ndim(pair)) or len(pair) != 2:
            raise ValueError(f"{label} must be (lower, upper), with None for no bound; got {pair}")
        for side, given, none in zip(sides, pair, (-np.inf, np.inf), strict=True):
            values = as_floats(label, np.nan if given is None else given)
            side[name] = np.where(values == none, np.nan, values)
    lower, upper = (
        np.where(
            used & ~np.isnan(flat := flatten(_entries("bounds", side, template, None))), flat, none
        )
        for side, none in zip(sides, (-np.inf, np.inf), strict=True)
    )
    for name, low, high in zip(entry_names(template), lower, upper, strict=True):
        if low >= high:
            advice = "; fixed= holds a parameter at one value" * bool(low == high)
            raise ValueError(
                f"the bounds of {name} are empty: the lower, {low:g}, is not below the upper, "
                f"{high:g}{advice}"
            )
    some = np.isfinite([lower, upper]).any()
    return (tuple(lower.tolist()), tuple(upper.tolist())) if some else None


@when_known
def _check_within(box: Box, fixed: Float[Array, "*series entries"], names: list[str]) -> None:
    """Refuse fixed values, which are NaN where free, that lie outside their bounds."""
    rows = np.atleast_2d(fixed)
    for row, i in np.argwhere((rows < box[0]) | (rows > box[1]))[:1]:
        raise ValueError(
            f"fixed holds {names[i]} at {rows[row, i]:g}, outside its bounds "
            f"({box[0][i]:g}, {box[1][i]:g})"
        )


def limits_of(
    box: Box,
    constraints: list[AbstractConstraint],
    shapes: list[Shape],
    free: Bool[np.ndarray, " entries"],
) -> Limits | None:
    """The bounds on `free` entries, but for a bound of zero that their constraint keeps anyway."""
    pairs = zip(constraints, shapes, strict=True)
    positive = np.concatenate([c._scales(s).ravel() | isinstance(c, NonNegative) for c, s in pairs])
    return Limits.of(box, np.array([free & ~(positive & (np.array(box[0]) <= 0)), free]))


def _words(key: Array | None) -> UInt32[Array, " 2"]:
    """Any kind of key as the two words of a Threefry key, so that all share a program."""
    if key is None:
        return host_array([0, 0], np.uint32)
    words = jax.random.key_data(key) if is_key(key) else key
    if words.dtype != np.uint32 or words.shape not in ((2,), (4,)):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0); got {key!r}")
    words = array_module(words).asarray(words)
    return words if len(words) == 2 else words[:2] + 3 * words[2:]


def as_transformation(optimizer: Optimizer, size: int) -> Transformation | None:
    """A caller's optimiser, checked, for about `size` coordinates. Only then is optax imported."""
    if optimizer is None:
        return None
    from ._optimizers import usable

    return usable(optimizer, size)


def request(
    model: AbstractModel,
    example: AbstractData,
    series: int | None,
    *,
    init: Params | ByName | None,
    fixed: ByName | None,
    optimizer: Optimizer,
    starts: int | None,
    cov: CovKind,
    max_steps: int | None,
    key: Array | None,
    warm: Literal["all", "some"] | None = None,
    prior: PriorLike = None,
    bounds: BoundsLike = None,
) -> Request:
    """Check the options for `series` series (`None`: one) that are shaped like `example`.

    Args:
        warm: Which series have earlier estimates as their `init`. Unlike a caller's own start,
            these do not stand in for further ones when an estimate is in doubt.
    """
    check_choice("cov", cov, ("hessian", "opg", "sandwich", None))
    if cov in ("opg", "sandwich") and not model.has_terms:
        raise ValueError(f"cov={cov!r} needs a model that defines loglik_terms")
    if key is not None and not isinstance(key, jax.Array):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0); got {key!r}")
    thorough = starts is None and (init is None or warm is not None)
    count = starts
    if starts is None:
        count = model.default_starts if init is None or warm == "some" else 1
    count = check_integer("starts", count, 1)
    refuse_where(count > _MAX_STARTS, "starts", count, f"not exceed {_MAX_STARTS:,}")
    if max_steps is None:
        max_steps = 400 if optimizer is None else 2000
    max_steps = check_integer("max_steps", max_steps, 1)

    model._refresh(example)
    template = model.template(example)
    names, shapes = leaf_names(template), [np.shape(leaf) for leaf in jax.tree.leaves(template)]
    constraints = constraint_list(model.constraints(example), template)
    given = {"fixed": _entries("fixed", {} if fixed is None else fixed, template, series)}
    if init is not None:
        given["init"] = _entries("init", init, template, series)
    for option, arrays in given.items():
        for name, constraint, array, shape in zip(names, constraints, arrays, shapes, strict=True):
            _check_valid(f"{option}[{name!r}]", constraint, array, shape)

    mask, used, df = [], [], 0
    for name, constraint, array, shape in zip(
        names, constraints, given["fixed"], shapes, strict=True
    ):
        present = constraint.size(shape) > 0
        held = _as_fixed_mask(name, array, shape) & present
        one = array if array.ndim == len(shape) else array[0]
        df += (constraint.given(one, held) if held.any() else constraint).size(shape)
        mask += np.ravel(held).tolist()
        used += np.ravel(constraint.used(shape)).tolist()
    values = _joined(given["fixed"], shapes)
    method = as_transformation(optimizer, df)
    settings = Settings(tuple(mask), count, thorough or (starts or 0) > 1, method, cov, thorough)
    density, limits = as_prior(prior, template), None
    if box := _box(bounds, template, np.array(used, bool)):
        _check_within(box, values, entry_names(template))
        limits = limits_of(box, constraints, shapes, ~np.array(mask, bool))
    amendments = Amendments(density.density if density else None, limits)
    return Request(
        dataclasses.replace(settings, code=code_digest(model, example, template)),
        array_module(values).where(np.array(mask), values, 0.0),
        _joined(given["init"], shapes) if init is not None else None,
        _words(key),
        host_array(max_steps),
        template,
        tuple(used),
        df,
        density,
        box,
        amendments if density or limits else None,
    )


def holding_shared(
    call: Request, series: int, shared: str | Sequence[str], restricted: bool
) -> Request | None:
    """The call that fits each of so many `series` at given values of the `shared` parameters.

    It has a row of `fixed` and of `init` for each. If nothing is shared, there is no such call.
    """
    names = [shared] if isinstance(shared, str) else shared
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"shared must list parameters by name, such as ['ar']; got {shared!r}")
    if isinstance(names, Mapping):
        raise TypeError("shared takes only names; fixed= holds parameters at given values")
    if not isinstance(restricted, bool | np.bool_):
        raise TypeError(f"restricted must be True or False; got {restricted!r}")
    if not len(names):
        if restricted:
            raise ValueError("restricted=True is for pooled fits; name the parameters in shared=")
        return None
    leaves, mask = leaf_names(call.template), np.array(call.settings.mask)
    owners = np.repeat(leaves, [np.size(leaf) for leaf in jax.tree.leaves(call.template)])
    shape, chosen = (series, len(mask)), np.zeros(len(mask), bool)
    fixed = np.broadcast_to(call.fixed, shape)
    for name in names:
        own = owners == leaf_named("shared", name, leaves)
        if not (own & np.array(call.used)).any():
            raise ValueError(f"shared names {name!r}, but this model has no such terms")
        if not (own & np.array(call.used) & ~mask).any():
            raise ValueError(f"{name!r} is both shared and fixed; leave it out of one of them")
        if (fixed != fixed[0])[:, own].any():
            raise ValueError(f"{name!r} is shared, but fixed gives it values that differ by series")
        chosen |= own
    # Structural zeros are held with the rest of their array, and are not differentiated.
    moving, mask = chosen & np.array(call.used) & ~mask, mask | chosen
    settings = dataclasses.replace(
        call.settings,
        mask=tuple(mask.tolist()),
        shared=tuple(moving.tolist()),
        restricted=bool(restricted),
    )
    density, limits = call.amendments or (None, None)
    limits = limits and limits.on(~mask)
    init: Any = np.broadcast_to(np.nan if call.init is None else call.init, shape)
    amendments = Amendments(density, limits) if density or limits else None
    return call._replace(settings=settings, fixed=fixed, init=init, amendments=amendments)
