"""`StateSpace`: a full model from a function that returns a `LinearGaussian`."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._limits import MAX_VECTOR_STATE, check_size
from ..._precision import require_x64
from ..._trees import (
    array_module,
    flatten,
    leaf_names,
    on_host,
    replace,
    require_known,
    when_known,
)
from ..._typing import Numbers
from ...data._base import BatchLike, DataLike
from ...data._checks import as_floats, require_finite
from ...data._multivariate import Multivariate
from ...statespace._linear_gaussian import LinearGaussian, SystemProcess, check_system
from .._constraints import AbstractConstraint, Real
from .._objective import Constraints, Defect, Mask, Params
from .._user_code import trace
from ..linear._base import AbstractLinearModel, EstimatedParts
from ..linear._regression import LinearForm, OnGrid
from ._objective import BAD_START, StateSpaceObjective, is_scalable, state_space_objective
from ._snapshot import Snapshot
from ._structure import Structure, call, find_structure


class StartValue(eqx.Module):
    """An array that is no leaf, so that `vmap` and `jit` leave the model of a fit as it is."""

    shape: tuple[int, ...] = eqx.field(static=True)
    entries: tuple[float, ...] = eqx.field(static=True)


def _is_array(node: Any) -> bool:
    if isinstance(node, list) and node:
        return all(map(_is_array, node))
    return isinstance(node, numbers.Number | np.ndarray | jax.Array)


def _as_params(params: Params) -> Params:
    """The pytree with an array of floats for each number or list of numbers."""

    def convert(path: jax.tree_util.KeyPath, leaf: Numbers) -> Array:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        if callable(leaf):
            raise TypeError(f"parameters hold numbers, but {name} is a function; make it static")
        return as_floats(name, leaf)

    return jax.tree.map_with_path(convert, params, is_leaf=_is_array)


def frozen(params: Params) -> PyTree[StartValue]:
    """Parameters with a `StartValue` for each array."""
    return jax.tree.map(lambda a: StartValue(np.shape(a), tuple(np.ravel(a).tolist())), params)


def watched(system: Any) -> Any:
    """`system` as a `Snapshot`. A dataclass is left, as files and checkpoints hold its fields."""
    if isinstance(system, Snapshot):
        system = system.function
    return system if dataclasses.is_dataclass(system) else Snapshot(system)


def _is_start_function(
    start: Params | Callable[[OnGrid], Params], system: Callable[..., LinearGaussian], varying: bool
) -> bool:
    """A callable module that holds numbers is the parameters, if `system` takes it for them.

    One that varies cannot be tried before the data are known, and is believed to.
    """
    if not callable(start) or not any(map(_is_array, jax.tree.leaves(start))):
        return callable(start)
    if varying:
        return False
    try:
        trace(functools.partial(call, system), start)
    except (TypeError, AttributeError, LookupError):
        return True
    return False


class StateSpace(AbstractLinearModel[Params, OnGrid]):
    """Your own linear Gaussian model of the fine series, for any windows.

    For `Multivariate` data, `loading` has a row for each variable.

    With regressors, `y - exog @ beta` follows the system. `beta` joins parameters that are a
    dict; any other kind must have such a field.

    Args:
        system: A function from the parameters to a `LinearGaussian`, written with `jax.numpy`.
        start: Parameters to search from, in any pytree of numbers; or a JAX function from the
            data to them. Standard deviations and variances need only be in the right ratios.
        constraints: A constraint such as `Positive()` for some parameters, by name or in a pytree
            like theirs. The others are `Real`.
        varying: If true, `system(params, z)` gives the system of period `t` from row `t` of `exog`,
            which is then no regressor. Any matrix, the mean and the noise may depend on `z`; a
            value has the noise of its window's last period. The start is that of period 0's system.
            By default the system is the same in every period.
    """

    system: Callable[..., LinearGaussian] = eqx.field(static=True)
    start_function: Callable[[OnGrid], Params] | None = eqx.field(static=True)
    start_values: PyTree[StartValue] | None
    declared: dict[str, AbstractConstraint]
    varying: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        system: Callable[..., LinearGaussian],
        start: Params | Callable[[Any], Params],
        constraints: Constraints = None,
        *,
        varying: bool = False,
    ) -> None:
        require_x64()
        if not callable(system) or not isinstance(system, Hashable):
            raise TypeError(
                "system must be a function from the parameters to a LinearGaussian; "
                f"got {type(system).__name__}"
            )
        if not isinstance(varying, bool | np.bool_):
            raise TypeError(f"varying must be True or False; got {varying!r}")
        _check_arguments(system, varying)
        self.varying = bool(varying)
        self.system, self.declared = watched(system), _by_name(constraints)
        if _is_start_function(start, system, self.varying):
            self.start_function, self.start_values = start, None
            return
        require_known(
            start, because="start is part of the model and cannot be traced; give fit an init="
        )
        start = _as_params(start)
        self.start_function, self.start_values = None, frozen(start)
        self._refresh(None)
        self._check_values(start, "start")

    def _refresh(self, data: OnGrid | None) -> None:
        if self.varying and data is None:
            return
        z = [np.zeros(_drivers(data))] if self.varying else []
        if isinstance(self.system, Snapshot):
            # The field is part of the key of every program, so no verb can reach a stale one.
            current = self.system.current(lambda: (self._start_like(data), *z))
            object.__setattr__(self, "system", current)

    def _start_like(self, data: Any) -> Params:
        return self._given_start(None) if self.start_function is None else self.template(data)

    def _settled(self) -> Self:
        known = isinstance(self.system, Snapshot)
        return replace(self, system=self.system.settled()) if known else self  # type: ignore[attr-defined]

    @property
    def _has_users_start(self) -> bool:
        return self.start_function is not None or super()._has_users_start

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def __str__(self) -> str:
        name = getattr(self.system, "__name__", "")
        return f"StateSpace({name})" if name.isidentifier() else "StateSpace"

    @property
    def ignores_padding(self) -> bool:
        # A user's start function must see the series as it was given.
        return self.start_function is None

    def params(self, **values: Any) -> Params:
        """Checked parameters, by name. What is left out is zero.

        Args:
            values: Each parameter, in the shape that it has in `start`.
        """
        require_x64()
        if self.start_function is not None:
            params = _as_params(values)
        else:
            start, beta = self._given_start(None), values.get("beta")
            start = start if beta is None else _with_beta(start, np.zeros(np.size(beta)), True)
            names, leaves = leaf_names(start), jax.tree.leaves(start)
            if unknown := [name for name in values if name not in names]:
                raise ValueError(f"{unknown[0]!r} is not among the parameters {', '.join(names)}")
            pairs = zip(names, leaves, strict=True)
            arrays = [_shaped(name, values.get(name, 0 * leaf), leaf.shape) for name, leaf in pairs]
            params = jax.tree.structure(start).unflatten(arrays)
            self._refresh(None)
        self._check_values(params, "params")
        return jax.tree.map(jnp.asarray, params)

    def _check_values(self, params: Params, label: str) -> None:
        """Refuse known values that break a constraint, or whose system has no proper start."""
        constraints, leaves = self._constraint_list(params, True), jax.tree.leaves(params)
        if not sum(map(np.size, leaves)):
            raise ValueError(f"{label} must hold at least one parameter")
        for name, constraint, leaf in zip(leaf_names(params), constraints, leaves, strict=True):
            _check_leaf(label, name, constraint, leaf)
        if not self.varying:
            _check_system(self.system, params)

    def _constraint_list(self, params: Params, regressors: bool) -> list[AbstractConstraint]:
        names = leaf_names(params)
        owners = [[key for key in self.declared if _covers(key, name)] for name in names]
        if regressors and "beta" in names:
            # One constraint for all is meant for the system's parameters.
            owners[names.index("beta")] = ["beta"] * ("beta" in self.declared)
        if unknown := sorted(set(self.declared).difference([""], *owners)):
            raise ValueError(
                f"constraints names {unknown[0]!r}, but the parameters are {', '.join(names)}"
            )
        return [self.declared[max(keys, key=len)] if keys else Real() for keys in owners]

    def _given_start(self, data: Any) -> Params:
        if self.start_function is not None:
            return _as_params(self.start_function(data))
        return jax.tree.map(
            lambda value: np.reshape(value.entries, value.shape),
            self.start_values,
            is_leaf=lambda node: isinstance(node, StartValue),
        )

    def start(self, data: DataLike) -> Params:
        return self._start(self.prepare_one(data))

    def _start(self, data: OnGrid) -> Params:
        start = self._given_start(data)
        if not self._regressors(data):
            return start
        return _with_beta(start, np.zeros(data.regressors), "beta" not in self.declared)

    def template(self, data: OnGrid) -> Params:
        one = data if data.batch_size is None else data.select(0)
        if self.start_function is None:
            return self._start(one)
        shapes = eqx.filter_eval_shape(lambda one: jax.tree.map(jnp.asarray, self._start(one)), one)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes)

    def constraints(self, data: OnGrid) -> Constraints:
        return self._constraint_list(self.template(data), self._regressors(data) > 0)

    def _structure(self, params: Params, data: OnGrid) -> Structure:
        leaves, tree = jax.tree.flatten(params)
        regressors, drivers = self._regressors(data) > 0, _drivers(data) if self.varying else 0
        scalable = tuple(map(is_scalable, self._constraint_list(params, regressors)))
        shapes = tuple(map(np.shape, leaves))
        found = find_structure(self.system, tree, shapes, scalable, regressors, drivers)
        n = data.dim if isinstance(data, Multivariate) else 1
        if (rows := found.process.variables) != n:
            raise ValueError(
                f"loading has {rows} row{'s' * (rows > 1)}, but the data hold {n} "
                f"variable{'s' * (n > 1)}; Multivariate holds several"
            )
        if found.process.anchored and isinstance(data, Multivariate) and data.lead:
            raise ValueError(
                "a system that varies or states its start has no periods before period 0, which "
                "a growth rate's window reaches; start the data earlier, with missing values"
            )
        return found

    def _regressors(self, data: OnGrid) -> int:
        return 0 if self.varying else data.regressors

    def prepare(self, data: BatchLike) -> Any:
        if not isinstance(data, Multivariate):
            return super().prepare(data)
        if not self.varying:
            data._refuse_regressors(self)
        self._refresh(data)
        size = self._process(data).size + data.overlap[0] + data.dim
        advice = "Each variable adds two entries to the system's, and a growth rate three."
        check_size("the size of the state", size, MAX_VECTOR_STATE, advice)
        return data

    def _process(self, data: OnGrid) -> SystemProcess:
        return self._structure(self.template(data), data).process

    def _has_mean(self, data: OnGrid) -> bool:
        return self._structure(self.template(data), data).has_mean

    def _has_noise(self, data: OnGrid) -> bool:
        return self._structure(self.template(data), data).has_noise

    def _form(self, params: Params, data: OnGrid) -> LinearForm:
        return self._structure(params, data).form(jnp.asarray(flatten(params)))

    def _estimated(self, fixed: tuple[bool, ...], data: OnGrid) -> EstimatedParts:
        found, free = self._structure(self.template(data), data), ~np.array(fixed)
        slopes = [(free & found.in_mean).any()] * found.has_mean + [free[i] for i in found.beta]
        sizes = np.any([found.degrees, found.log_degrees], 0) & ~np.array(found.location)
        scale = sizes.any() and free[sizes].all()
        return EstimatedParts.of(
            free & found.in_process & ~np.array(found.location), slopes, scale, holds_scale=True
        )

    def as_params(self, given: Params) -> Params:
        return _as_params(given)

    def check_params(self, params: Params, data: OnGrid) -> None:
        params, names = _as_params(params), leaf_names(template := self.template(data))
        if jax.tree.structure(params) != jax.tree.structure(template):
            raise TypeError(
                f"params must be a {type(template).__name__} of {', '.join(names)}; "
                f"got a {type(params).__name__} of {', '.join(leaf_names(params))}"
            )
        super().check_params(params, data)
        first = [_first_row(data.exog)] if self.varying and data.exog is not None else []
        _check_system(self.system, params, *first)

    def objective(self, data: OnGrid, fixed: Params, mask: Mask, plan: Any) -> StateSpaceObjective:
        start = self._start(data)
        structure, constraints = self._structure(start, data), self.constraints(data)
        return state_space_objective(structure, constraints, start, data, fixed, mask, plan)

    def describe_defect(self, code: int, data: OnGrid) -> str:
        if isinstance(data, Multivariate) and Defect.MODEL <= code < BAD_START:
            name = data.variables[(code - Defect.MODEL) // 2]
            return f"variable {name!r} has no values, or a diffuse state absorbs its mean"
        if code != BAD_START:
            return super().describe_defect(code, data)
        return (
            "the start, with any fixed values, has no likelihood: a value is NaN or breaks its "
            "constraint, a state that is not diffuse is explosive or has a unit root, or an "
            "observation has no variance"
        )


@when_known
def _check_leaf(label: str, name: str, constraint: AbstractConstraint, leaf: Array) -> None:
    require_finite(name, leaf)
    with jax.ensure_compile_time_eval():
        if not constraint.contains(leaf):
            kind = type(constraint).__name__
            raise ValueError(f"{label}[{name!r}] = {leaf.tolist()} breaks its constraint, {kind}")


@when_known
def _check_system(system: Callable[..., LinearGaussian], params: Params, *z: Array) -> None:
    # The estimates of a failed fit are NaN, and give NaN.
    if np.isfinite(flatten(jax.device_get(params))).all():
        with jax.ensure_compile_time_eval():
            check_system(call(system, *jax.tree.map(jnp.asarray, (params, *z))))


def _first_row(exog: Array) -> Array:
    return on_host(lambda rows: rows.reshape(-1, rows.shape[-1])[0], exog)


def _drivers(data: OnGrid | None) -> int:
    """The length of the rows that a system varies with."""
    if not (count := getattr(data, "regressors", 0)):
        raise ValueError(
            "with varying=True the data need exog, whose row for each fine period goes to system"
        )
    return count


def _check_arguments(system: Callable[..., LinearGaussian], varying: bool) -> None:
    try:
        inspect.signature(system, follow_wrapped=False).bind(*range(1 + varying))
    except ValueError:  # It has no signature to read.
        return
    except TypeError:
        rule = "with varying=True, system must take (params, z)"
        raise TypeError(
            rule if varying else "system must take the parameters alone, unless varying=True"
        ) from None


def _by_name(constraints: Constraints) -> dict[str, AbstractConstraint]:
    """A pytree of constraints as a flat mapping."""
    pairs = jax.tree.leaves_with_path(constraints, lambda c: isinstance(c, AbstractConstraint))
    found = {jax.tree_util.keystr(path, simple=True, separator="."): c for path, c in pairs}
    for name, constraint in found.items():
        if not isinstance(constraint, AbstractConstraint):
            raise TypeError(
                f"constraints[{name!r}] must be a constraint such as Positive(); got {constraint!r}"
            )
    return found


def _covers(key: str, name: str) -> bool:
    """Whether a constraint's key names a leaf, or a part of the pytree that holds it."""
    return key in ("", name) or name.startswith(f"{key}.")


def _shaped(name: str, value: Numbers, shape: tuple[int, ...]) -> Array:
    array = as_floats(name, value)
    if array.shape != shape and not array.size == np.prod(shape) == 1:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}")
    return array_module(array).reshape(array, shape)


def _with_beta(start: Params, beta: np.ndarray, profiled: bool) -> Params:
    """`start` with a coefficient for each regressor. Profiled ones need no value from the user."""
    names, leaves = leaf_names(start), jax.tree.leaves(start)
    if "beta" not in names:
        if not isinstance(start, dict):
            raise TypeError("with exog, the parameters must be a dict or have a field beta")
        return start | {"beta": beta}
    at = names.index("beta")
    leaves[at] = beta if profiled else _shaped("beta", leaves[at], beta.shape)
    return jax.tree.structure(start).unflatten(leaves)
