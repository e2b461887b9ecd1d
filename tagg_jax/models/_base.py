"""What every model must give the fitting engine. `_hooks.py` has what it may add."""

import abc
from typing import Any

from jaxtyping import Array, Float

from .._trees import on_host
from ..data._base import DataLike
from ._hooks import Checking, D, P, Reporting, Searching
from ._objective import Constraints, Scalar
from ._user_code import LIKELIHOOD, depth, is_users


class AbstractModel(Checking[P, D], Searching[P, D], Reporting[P, D]):
    """The structure of a process. Its parameters are a separate pytree of float arrays.

    To be fitted, a subclass defines `start`, `constraints`, and either `loglik` or
    `loglik_terms`. The latter gives faster fits, and the outer-product and sandwich covariances.
    Every other method has a default. A fit offers each method whose first argument is `params`.

    For type checkers, `AbstractModel[P, D]` has parameters of the class `P`, and its data arrive in
    the container `D`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A user's likelihood must see the series as it was given, unless it says otherwise.
        if is_users(cls, *LIKELIHOOD) and depth(cls, *LIKELIHOOD) < depth(cls, "ignores_padding"):
            setattr(cls, "ignores_padding", False)  # noqa: B010

    @abc.abstractmethod
    def start(self, data: D) -> P:
        """Valid parameters from which to search, for one series."""

    @abc.abstractmethod
    def constraints(self, data: D) -> Constraints:
        """The parameter pytree with a constraint in place of each array."""

    def loglik(self, params: P, data: D | DataLike) -> Scalar:
        """The log density of one series, constants included."""
        return on_host(lambda terms: terms.sum(), self.loglik_terms(params, data))

    def loglik_terms(self, params: P, data: D | DataLike) -> Float[Array, " n"]:
        """The log density of each observation given the earlier ones; zero if it is missing."""
        raise NotImplementedError(f"{type(self).__name__} must define loglik or loglik_terms")

    def __str__(self) -> str:
        return type(self).__name__

    @property
    def has_terms(self) -> bool:
        """Whether the likelihood comes observation by observation."""
        kind = type(self)
        if kind.loglik_terms is AbstractModel.loglik_terms:
            return False
        # A subclass that replaces `loglik` alone leaves the terms of another likelihood.
        return depth(kind, "loglik_terms") <= depth(kind, "loglik") or not is_users(kind, "loglik")
