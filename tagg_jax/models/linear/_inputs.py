"""What the programs of a linear model's verbs take, in the shapes that most calls share."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..._arrays import Either
from ..._limits import bucket, round_length
from ...data._aggregated import Aggregated
from ...data._base import room_for
from ...data._mixed import MixedFrequency
from ...statespace._timeline import Grid, LengthTable, checked_grid
from .._objective import Params
from ._regression import LinearForm, Observations, OnGrid

if TYPE_CHECKING:
    from ._base import AbstractLinearModel

_MOST_ROWS = 32
"""A larger batch of one model repays a program for its own orders and length."""

_SHORTEST, LONGEST_SHARED = 128, 4096
"""Within these many periods, filtering twice as many takes far less time than compiling does."""


def _coarse(length: int) -> int:
    if length > LONGEST_SHARED:
        return round_length(length)
    return max(1 << (length - 1).bit_length(), _SHORTEST)


def _observations(data: OnGrid) -> Observations:
    axis, n = data.x.ndim - 1, _coarse(data.x.shape[-1])

    def grown(array: Either, rows: int = n, fill: float = 0) -> np.ndarray:
        whole = np.full((*array.shape[:axis], rows, *array.shape[axis + 1 :]), fill, array.dtype)
        whole[tuple(map(slice, array.shape))] = array
        return whole

    exog = None if data.exog is None else grown(data.exog, _coarse(data.exog.shape[-2]), np.nan)
    windows, x = jax.tree.map(grown, data.windows(np)), grown(data.response(np), n, np.nan)
    return Observations(windows, x, exog, tuple(map(bucket, data.overlap)))  # type: ignore[arg-type]


class Inputs(NamedTuple):
    """A model at its parameters, and padded data; for a batch, with a leading axis."""

    model: "AbstractLinearModel | None"
    """`None` if the `values` are a `LinearForm` already."""
    values: Params
    data: Any
    plan: Grid | LengthTable

    @property
    def size(self) -> int:
        """The length of the state."""
        return (self.values.process if self.model is None else self.model._process(self.data)).size

    def room(self, periods: int) -> int:
        """The length of the grid to smooth on, where so many `periods` are wanted."""
        return _coarse(periods) if self.model is None else room_for(periods, self.values, self.data)


def form_of(model: "AbstractLinearModel | None", values: Params, data: Any) -> LinearForm:
    """The form of some `Inputs`, within a program."""
    return values if model is None else model._form(values, data)


def shared_inputs(
    model: "AbstractLinearModel", params: Params, data: OnGrid, least: int | None = None
) -> Inputs:
    """Known parameters and padded data, for a program of many models if there is one.

    Args:
        least: The smallest state to ask for. With it, a batch of any size is shared.
    """
    few = least is not None or data.x.size <= _MOST_ROWS * data.x.shape[-1]
    # On a long grid a state that is larger than it need be costs more than compiling does.
    span = (data.span() or 0) if few and type(data) in (Aggregated, MixedFrequency) else 0
    suits = 0 < span <= LONGEST_SHARED
    if not suits or (form := model._shared_form(params, least or 0)) is None:
        return Inputs(model, params, data, model.plan(data))
    seen = _observations(data)
    return Inputs(
        None, form, seen, checked_grid(form.process.size, Grid(_coarse(span), *seen.overlap))
    )
