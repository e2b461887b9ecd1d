"""What a model may add to its likelihood, start and constraints. Everything here has a default.

`Checking` reads a user's arguments, `Searching` makes fits faster, and `Reporting` words them. The
protocols at the end are verbs without a default, which a model has or lacks.
"""

import inspect
from collections.abc import Hashable
from typing import TYPE_CHECKING, ClassVar, Generic, Protocol, Self, cast, runtime_checkable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from typing_extensions import TypeVar

from .._precision import require_x64
from .._shocks import Shocks
from .._trees import leaf_names
from ..data._aggregated import as_aggregated
from ..data._base import AbstractData, BatchLike, DataLike
from ._objective import AbstractObjective, Defect, Mask, NaturalUnits, Params, PlainObjective
from ._user_code import is_users

if TYPE_CHECKING:
    from typing import Any

    from ._base import AbstractModel

P = TypeVar("P", default="Any")
"""A model's parameters."""

D = TypeVar("D", bound=AbstractData, default="Any")
"""The container that its data are put in."""

_DEFECTS = {
    Defect.EMPTY: "the series has no observed value",
    Defect.TOO_SHORT: "the series is too short: it needs more usable values than free parameters",
    Defect.CONSTANT: "the series is constant, or its deterministic part leaves nothing to explain",
    Defect.SPURIOUS: "every start ended at a spurious optimum, such as a collapsed variance",
    Defect.OUT_OF_RANGE: "the values span over 1e130 or under 1e-130; change their units",
    Defect.INFINITE: "the data hold an infinite value or an invalid window length",
    Defect.DEPENDENT: "a variable follows exactly from others",
    Defect.PRIOR: "the prior is not finite at the start; give bounds= that keep the search where "
    "it is finite, or an init= there",
    Defect.BOUNDS: "no valid parameters were found within the bounds; widen them or give init=",
}


class Checking(eqx.Module, Generic[P, D]):
    """From the data and parameters that a user passes, to checked ones."""

    def prepare(self, data: BatchLike) -> D:
        """Check a series or a batch and put it in its container. This runs outside `jit`."""
        return cast(D, data if isinstance(data, AbstractData) else as_aggregated(data))

    def prepare_one(self, data: DataLike) -> D:
        """`prepare`, for the methods that take a single series."""
        require_x64()
        series = self.prepare(data)
        if series.batch_size == 1 and getattr(series, "names", None):
            series = series.select(0)  # A frame with one column of values.
        if series.batch_size is not None:
            raise ValueError(
                f"data is a batch of {series.batch_size} series where one is expected; "
                "use fit_many, or jax.vmap over data.broadcast()"
            )
        self._refresh(series)
        return series

    def template(self, data: D) -> P:
        """Any pytree whose leaves have the shapes of the parameters of one series."""
        return eqx.filter_eval_shape(cast("AbstractModel[P, D]", self).start, data)

    def as_params(self, given: Params) -> P:
        """Parameters as a user may write them, with arrays for leaves."""
        return given

    def check_params(self, params: P, data: D) -> None:
        """Refuse parameters whose structure or shapes do not suit this model and series."""
        template = self.template(data)
        if jax.tree.structure(params) != jax.tree.structure(template):
            raise TypeError(
                f"params must come from this model's params() or from a fit of it; "
                f"got {type(params).__name__}"
            )
        leaves = (jax.tree.leaves(tree) for tree in (params, template))
        for name, given, wanted in zip(leaf_names(template), *leaves, strict=True):
            if np.shape(given) != np.shape(wanted):
                raise ValueError(
                    f"{name} must have shape {np.shape(wanted)} for this model and data; "
                    f"got {np.shape(given)}"
                )

    @property
    def _takes_plain(self) -> bool:
        """Whether `prepare` has nothing to check in exact windows without weights."""
        return False

    def _refresh(self, data: D | None) -> None:
        """Take note of any change in what a function that the model holds computes."""

    def _settled(self) -> Self:
        """The model for a fit to keep, which no later change in a user's variables reaches."""
        return self


class Searching(eqx.Module, Generic[P, D]):
    """How the likelihood is maximised: in what units, from how many starts, in what sizes."""

    ignores_padding: ClassVar[bool] = False
    """Whether trailing missing values change nothing, so that lengths can share a compilation."""

    _has_score: ClassVar[bool] = False
    """Whether the objective has a `score`, which is known before one is set up."""

    @property
    def default_starts(self) -> int:
        """How many starts `fit` runs unless told."""
        return 1

    def plan(self, data: D) -> Hashable:
        """Sizes to compile for, read off a series or batch whose values may be traced."""
        return None

    def workload(self, data: D, plan: Hashable) -> int:
        """Roughly how many numbers one evaluation keeps, which sets how many series run at once."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(data))

    def objective(self, data: D, fixed: P, mask: Mask, plan: Hashable) -> AbstractObjective:
        """The likelihood of one series in the form that is optimised.

        `mask` is a parameter pytree of NumPy booleans, true where `fixed` gives an entry. Override
        this to standardise the data, to profile parameters out or to offer several starts.
        """
        return PlainObjective(model=cast("AbstractModel", self), data=data, units=NaturalUnits())

    @property
    def _may_explode(self) -> bool:
        """Whether explosive roots are valid, so that the bootstrap cannot search by simulating."""
        return False

    @property
    def _has_users_start(self) -> bool:
        return is_users(type(self), "start")


class Reporting(eqx.Module, Generic[P, D]):
    """What the messages, tables and summary of a fit say."""

    notes: ClassVar[tuple[str, ...]] = ()
    """Remarks that the objective's `review` can attach to a fit. Saved fits keep their numbers."""

    dynamics: ClassVar[tuple[str, ...]] = ("ar", "ma", "sar", "sma")
    """The parameters whose free entries each cost the Ljung-Box test a degree of freedom."""

    def describe(self, params: P, data: D) -> list[str]:
        """Further lines for the summary of a fit."""
        return []

    def describe_defect(self, code: int, data: D) -> str:
        """Say what a defect code means. Codes from `Defect.MODEL` up are mistakes in the call."""
        return _DEFECTS[Defect(code)]

    def describe_note(self, number: int, data: D) -> str:
        """One of the `notes`, with whatever the series adds to it."""
        return self.notes[number]

    def entry_labels(self, names: list[str], data: D) -> list[str]:
        """Row labels for tables, given the default ones such as `beta[0]`."""
        return names

    def fitted_dynamics(self, entries: list[str], fixed: tuple[bool, ...], data: D) -> int:
        """The degrees of freedom that the estimates cost the Ljung-Box test."""
        labels = (entry.partition("[")[0].rpartition(".")[2] for entry in entries)
        pairs = zip(labels, fixed, strict=True)
        return sum(label in self.dynamics and not held for label, held in pairs)

    def _cycle_to_exclude(self, params: P, rival: P, data: D) -> float | None:
        """The `shortest_cycle` that suits a series' windows, if it would rule out either fit."""
        return None


@runtime_checkable
class Simulates(Protocol):
    """A model that studies, the bootstrap and simulated p-values can draw from."""

    def simulate(
        self, key: Array, params: Params, like: DataLike, *, shocks: Shocks = None
    ) -> AbstractData:
        """New data, observed in the same way as `like`. A user's model may lack `shocks`."""
        ...


def simulate_with(
    model: Simulates, key: Array, params: Params, like: DataLike, shocks: Shocks
) -> AbstractData:
    """`model.simulate`, which is given the keyword `shocks` only if there are any."""
    if shocks is None:
        return model.simulate(key, params, like)
    takes = inspect.signature(model.simulate).parameters
    if "shocks" not in takes and all(one.kind != one.VAR_KEYWORD for one in takes.values()):
        raise TypeError(f"shocks= needs a simulate method with that keyword, which {model} lacks")
    return model.simulate(key, params, like, shocks=shocks)


@runtime_checkable
class HasResiduals(Protocol):
    """A model whose fits have the Ljung-Box test and the diagnostic plot."""

    def residuals(self, params: Params, data: DataLike) -> Float[Array, "n *columns"]:
        """Standardised innovations, NaN for observations that do not count."""
        ...
