"""What the containers of windows on a fine grid have in common."""

import abc
from collections.abc import Hashable
from types import ModuleType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Either
from .._trees import is_traced, replace, when_known
from ..statespace._windows import Windows
from ._base import AbstractData
from ._checks import as_regressors, position
from ._dates import Dates, date_note
from ._frames import Values, as_pandas, is_pandas


class AbstractWindowed(AbstractData):
    """Linear observations of a fine series, with optional regressors on the fine grid."""

    x: eqx.AbstractVar[Float[Array, "*batch n"]]
    exog: eqx.AbstractVar[Float[Array, "*batch periods regressors"] | None]
    dates: eqx.AbstractVar[Dates | None]
    """Labels of the fine periods."""
    exog_names: eqx.AbstractVar[tuple[str, ...] | None]
    names: eqx.AbstractVar[tuple[Hashable, ...] | None]
    """Labels of the series in a batch."""

    label_fields: ClassVar[tuple[str, ...]] = ("dates", "exog_names", "names")

    @property
    def values(self) -> Float[Array, "*batch n"]:
        return self.x

    @property
    def regressors(self) -> int:
        """The number of columns of `exog`."""
        return 0 if self.exog is None else self.exog.shape[-1]

    @property
    def overlap(self) -> tuple[int, int]:
        """The most windows that cover one period, and the most that end together."""
        return 1, 1

    @property
    def in_logs(self) -> bool:
        """Whether the model describes the logarithm of the fine series."""
        return False

    def require_exact(self) -> None:
        """Refuse values that contradict each other, as only measurement error can make them."""

    def _report_unused(self) -> None:
        """Warn of values that `response` leaves out, and that no constructor has reported."""

    @abc.abstractmethod
    def windows(self, xp: ModuleType = jnp) -> Windows:
        """The windows of one series, or of a `broadcast` batch, as arrays of JAX or NumPy."""

    @abc.abstractmethod
    def response(self, xp: ModuleType = jnp) -> Float[Array, "*batch n"]:
        """What the windows observe: NaN for an empty window, infinity for an invalid one."""

    @abc.abstractmethod
    def with_response(self, values: Float[Array, "*batch n"]) -> Self:
        """The same windows with another response."""

    @abc.abstractmethod
    def span(self) -> int | None:
        """The fine periods up to the end of the last window of any series; `None` if traced."""

    @property
    def _is_known(self) -> bool:
        """Whether neither the windows nor the values are traced. Regressors may be."""
        return not is_traced(self if self.exog is None else replace(self, exog=None))

    def _known_layout(self) -> Self | None:
        """The windows and values in NumPy, without regressors; `None` if the windows are traced.

        Traced values count as observed.
        """
        bare = replace(self, exog=None)
        bare = bare._all_observed() if is_traced(self.x) else bare
        return jax.tree.map(np.asarray, bare) if bare._is_known else None

    def _all_observed(self) -> Self:
        """The same windows with a one in each."""
        return replace(self, x=np.ones(self.x.shape))

    def select(self, index: int | slice | Either) -> Self:
        return replace(super().select(index), names=None)

    def regressor_name(self, column: int) -> str:
        """A column of `exog`, for a message."""
        return _column_name(self.exog_names, column)


def _column_name(names: tuple[str, ...] | None, column: int) -> str:
    return f"exog column {column}" + (f" ({names[column]!r})" if names else "")


def check_exog(
    given: Values | None, stop: Either, dates: Dates | None
) -> tuple[Any, tuple[str, ...] | None]:
    """Regressors as a finite matrix that covers the windows ending at `stop`, and their names."""
    if given is None:
        return None, None
    exog, names = as_pandas(given), None
    if is_pandas(exog):
        from ._alignment import align_exog

        exog = align_exog(exog, dates)
        names = tuple(map(str, exog.columns))
        dates = dates or Dates(exog.index)
    exog = as_regressors("exog", exog)
    if exog.ndim == 1:
        exog = exog[:, None]
    if exog.ndim not in (2, 3):
        raise ValueError(f"exog must have shape (periods, regressors); got {exog.shape}")
    _check_rows(exog.shape[-2], stop, dates)
    _check_regressors(exog, names, dates)
    return exog, names


@when_known
def _check_rows(rows: int, stop: Int[Either, "*batch n"], dates: Dates | None) -> None:
    if stop.max() > rows:
        window = np.argwhere(stop > rows)[0]
        end = int(stop[tuple(window)])
        raise ValueError(
            f"exog needs one row per fine period, {int(stop.max())} in all, but has {rows}: it "
            f"stops before the end{date_note(dates, end - 1)} of {position('x', window.tolist())}"
        )


@when_known
def _check_regressors(
    exog: Float[Array, "*batch periods regressors"],
    names: tuple[str, ...] | None,
    dates: Dates | None,
) -> None:
    if not np.isfinite(exog).all():
        *series, row, column = (int(i) for i in np.argwhere(~np.isfinite(exog))[0])
        raise ValueError(
            f"{_column_name(names, column)} is {exog[(*series, row, column)]} in row "
            f"{row}{date_note(dates, row)}{''.join(f' of series {i}' for i in series)}; "
            "regressors must be finite"
        )
