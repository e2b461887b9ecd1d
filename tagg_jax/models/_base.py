"""The interface between a model and the fitting engine."""

import abc
from collections.abc import Hashable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._precision import require_x64
from .._trees import leaf_names, on_host
from ..data._aggregated import as_aggregated
from ..data._base import AbstractData
from ._constraints import AbstractConstraint
from ._objective import AbstractObjective, Defect, NaturalUnits, Params, PlainObjective, Scalar

_DEFECTS = {
    Defect.EMPTY: "the series has no observed value",
    Defect.TOO_SHORT: "the series is too short: it needs more usable values than free parameters",
    Defect.CONSTANT: "the series is constant, or its deterministic part leaves nothing to explain",
    Defect.SPURIOUS: "every start ended at a spurious optimum, such as a collapsed variance",
    Defect.OUT_OF_RANGE: "the values span over 1e130 or under 1e-130; change their units",
    Defect.INFINITE: "the data hold an infinite value or an invalid window length",
    Defect.DEPENDENT: "a variable follows exactly from others",
}


class AbstractModel(eqx.Module):
    """The structure of a process. Its parameters are a separate pytree of float arrays.

    To be fitted, a subclass defines `start`, `constraints`, and either `loglik` or
    `loglik_terms`. The latter gives faster fits, and the outer-product and sandwich covariances.
    """

    notes: ClassVar[tuple[str, ...]] = ()
    """Remarks that the objective's `review` can attach to a fit. Saved fits keep their numbers."""

    dynamics: ClassVar[tuple[str, ...]] = ("ar", "ma", "sar", "sma")
    """The parameters whose free entries each cost the Ljung-Box test a degree of freedom."""

    ignores_padding: ClassVar[bool] = False
    """Whether trailing missing values change nothing, so that lengths can share a compilation."""

    _has_score: ClassVar[bool] = False
    """Whether the objective has a `score`, which is known before one is set up."""

    @abc.abstractmethod
    def start(self, data: Any) -> Params:
        """Valid parameters from which to search, for one series."""

    @abc.abstractmethod
    def constraints(self, data: Any) -> PyTree[AbstractConstraint]:
        """The parameter pytree with a constraint in place of each array."""

    def loglik(self, params: Params, data: Any) -> Scalar:
        """The log density of one series, constants included."""
        return on_host(lambda terms: terms.sum(), self.loglik_terms(params, data))

    def loglik_terms(self, params: Params, data: Any) -> Float[Array, " n"]:
        """The log density of each observation given the earlier ones; zero if it is missing."""
        raise NotImplementedError(f"{type(self).__name__} must define loglik or loglik_terms")

    def __str__(self) -> str:
        return type(self).__name__

    @property
    def has_terms(self) -> bool:
        """Whether the likelihood comes observation by observation."""
        return type(self).loglik_terms is not AbstractModel.loglik_terms

    @property
    def default_starts(self) -> int:
        """How many starts `fit` runs unless told."""
        return 1

    @property
    def _takes_plain(self) -> bool:
        """Whether `prepare` has nothing to check in windows without weights or regressors."""
        return False

    def prepare(self, data: Any) -> AbstractData:
        """Check a series or a batch and put it in its container. This runs outside `jit`."""
        return data if isinstance(data, AbstractData) else as_aggregated(data)

    def prepare_one(self, data: Any) -> Any:
        """`prepare`, for the methods that take a single series."""
        require_x64()
        data = self.prepare(data)
        if data.batch_size == 1 and getattr(data, "names", None):
            return data.select(0)  # A frame with one column of values.
        if data.batch_size is not None:
            raise ValueError(
                f"data is a batch of {data.batch_size} series where one is expected; "
                "use fit_many, or jax.vmap over data.broadcast()"
            )
        return data

    def as_params(self, given: Any) -> Params:
        """Parameters as a user may write them, with arrays for leaves."""
        return given

    def check_params(self, params: Params, data: Any) -> None:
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

    def plan(self, data: Any) -> Hashable:
        """Sizes to compile for, read off a series or batch whose values may be traced."""
        return None

    def workload(self, data: Any, plan: Hashable) -> int:
        """Roughly how many numbers one evaluation keeps, which sets how many series run at once."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(data))

    def template(self, data: Any) -> Params:
        """Any pytree whose leaves have the shapes of the parameters of one series."""
        return eqx.filter_eval_shape(self.start, data)

    def objective(self, data: Any, fixed: Params, mask: Any, plan: Hashable) -> AbstractObjective:
        """The likelihood of one series in the form that is optimised.

        `mask` is a parameter pytree of NumPy booleans, true where `fixed` gives an entry. Override
        this to standardise the data, to profile parameters out or to offer several starts.
        """
        return PlainObjective(model=self, data=data, units=NaturalUnits())

    def describe_defect(self, code: int, data: Any) -> str:
        """Say what a defect code means. Codes from `Defect.MODEL` up are mistakes in the call."""
        return _DEFECTS[Defect(code)]

    def describe_note(self, number: int, data: Any) -> str:
        """One of the `notes`, with whatever the series adds to it."""
        return self.notes[number]

    def entry_labels(self, names: list[str], data: Any) -> list[str]:
        """Row labels for tables, given the default ones such as `beta[0]`."""
        return names

    def fitted_dynamics(self, entries: list[str], fixed: tuple[bool, ...], data: Any) -> int:
        """The degrees of freedom that the estimates cost the Ljung-Box test."""
        labels = (entry.partition("[")[0].rpartition(".")[2] for entry in entries)
        pairs = zip(labels, fixed, strict=True)
        return sum(label in self.dynamics and not held for label, held in pairs)

    def describe(self, params: Params, data: Any) -> list[str]:
        """Further lines for the summary of a fit."""
        return []
