"""Names for what users pass in many places.

In this package, `Array` in a shape annotation stands for NumPy's arrays as well as JAX's: known
values stay in NumPy wherever that saves a compilation. pandas, Dask, optax and matplotlib are slow
to import, so their types are named in quotes.
"""

# ruff: noqa: UP007
import datetime
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

import numpy as np

if TYPE_CHECKING:
    import jax
    import pandas as pd
    from distributed import Client
    from matplotlib.axes import Axes as _Axes
    from optax import GradientTransformation

Numbers: TypeAlias = Union[
    float, np.number, np.ndarray, "jax.Array", "pd.Series", "pd.DataFrame", Sequence["Numbers"]
]
"""A number, or any array, list or frame of them."""

DateLike: TypeAlias = Union[str, datetime.date, np.datetime64, "pd.Period"]
"""A date or a period, or its text."""

Position: TypeAlias = Union[int, np.integer, DateLike]
"""A place in a series: a count from 0, or a date."""

Name: TypeAlias = Hashable
"""The label of a series or of a variable."""

ByName: TypeAlias = Mapping[str, Numbers]
"""Values of some parameters."""

SeriesNumbers: TypeAlias = Numbers | Mapping[Any, Numbers]
"""Numbers for all series, or for each by position or by name."""

Levels: TypeAlias = float | Sequence[float] | np.ndarray
"""The coverage of an interval, such as 0.95, or of several."""

PathLike: TypeAlias = str | os.PathLike[str]

Executor: TypeAlias = Union["Client", None]
"""Where chunks run: on a Dask cluster, or with `None` in this process."""

Optimizer: TypeAlias = Union["GradientTransformation", None]
"""An optax transformation, or `None` for the built-in quasi-Newton search."""

Axes: TypeAlias = Union["_Axes", None]
"""Where to draw, or `None` for a new figure."""


Panels: TypeAlias = Union["_Axes", Sequence["_Axes"], np.ndarray, None]
"""Likewise, for a plot that may have several panels."""


class ForeignFrame(Protocol):
    """A frame or a column of polars, Arrow or any other library that narwhals reads."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...
